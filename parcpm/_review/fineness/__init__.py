"""Whether the mesh and the steps are fine enough, and how they are refined if not."""
