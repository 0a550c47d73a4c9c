"""The derivatives of a flow by its data, and its blocks on pyadjoint's tape."""
