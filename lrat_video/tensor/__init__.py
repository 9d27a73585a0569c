"""Low-rank CP approximation of tensors. It works on arrays only, and knows nothing of files or video.

* model.py defines the CP model and its terms. Read it first.
* api.py and rank.py hold the public functions, whose arguments inputs.py checks.
* paper.py is Algorithm 1 of the paper, and fast.py a faster solver for the same objective.
* large.py fits large tensors, with sliced.py and tucker.py.
* starts.py chooses starting terms, and has the encoder's truncated SVD.
* model_selection.py chooses the penalty or the rank.
* missing.py handles masks. products.py and lapack.py hold the shared kernels.

"The paper" is Wang and Navasca, "Low-rank Approximation of Tensors via Sparse Optimization". docs/paper.md
describes the methods.
"""
