"""What the commands tell their user: result records, and the tables, plots and HTML pages made from them.

``results/`` declares each command's result. The ``*_tables`` and ``*_summary`` modules turn a result into
text, and the ``*_page`` and ``*_pages`` modules into HTML. ``metrics.py`` has PSNR and SSIM.
"""
