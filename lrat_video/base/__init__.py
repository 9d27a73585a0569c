"""What everything uses: errors, safe files, clips and planes, times, threads and Numba."""
