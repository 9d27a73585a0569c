"""The lowest layer, which every other folder may import and which imports none of them.

It holds errors, safe file output, the directory walker, the records that describe a clip, planes, NAL units,
times and zones, threads, and the setup of Numba.
"""
