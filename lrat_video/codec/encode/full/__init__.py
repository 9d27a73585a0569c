"""The encoder of a full scene, which codes all of each frame at full size. ``coarse/`` is the other mode.

``encoder`` runs the stages: ``plan`` divides the cells between the layers, and ``scene`` codes the scene.
"""
