"""The encoder of a full scene, which keeps every part of every frame at the promised quality.

``encoder`` runs the stages: ``plan`` divides the cells between the layers, and ``scene`` codes the scene.
"""
