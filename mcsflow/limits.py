def check_size(topology, direct): pass
