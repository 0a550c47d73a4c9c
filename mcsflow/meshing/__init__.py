"""Making a mesh of a CAD part or a triangulated surface. `mesher.py` lists the stages."""
