"""Builds the very text that NVRTC gets for the host under the sanitizers, with a loop over shuffled threads."""

import itertools
import subprocess

import numpy as np

CUDA = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#define __device__
#define __global__
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(threads)
#define __trap abort
static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
"""

# Each array has a block of the heap that is just as long, so that the sanitizer sees any access outside it.
MAIN = """
int main() {
  long long sizes[10];  // blocks, threads in each, batch, steps, and the bytes of each array
  char *arrays[6];
  if (!fread(sizes, sizeof sizes, 1, stdin)) return 1;
  for (int i = 0; i < 6; ++i) {
    arrays[i] = (char *)malloc(sizes[4 + i]);
    if (fread(arrays[i], 1, sizes[4 + i], stdin) != (size_t)sizes[4 + i]) return 1;
  }
  gridDim.x = sizes[0], blockDim.x = sizes[1];
  for (long long thread; fread(&thread, sizeof thread, 1, stdin);) {
    blockIdx.x = thread / blockDim.x, threadIdx.x = thread % blockDim.x;
    run((double *)arrays[0], (pf_code *)arrays[1], (double *)arrays[2], (double *)arrays[3], (double *)arrays[4],
        (double *)arrays[5], sizes[2], sizes[3]);
  }
  for (int i = 0; i < 6; ++i) fwrite(arrays[i], 1, sizes[4 + i], stdout), free(arrays[i]);
}
"""


def build(text, path):
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command = ["g++", "-std=c++17", "-Wall", "-Werror", *flags, "-x", "c++", "-", "-o", path]
    subprocess.run(command, input=CUDA + text + MAIN, text=True, check=True)


def launch(path, blocks, threads, sizes, arrays, random):
    """The arrays afterwards. All are bytes."""
    numbers = [blocks, threads, *sizes, *map(len, arrays)]
    header, order = (np.array(x, np.int64).tobytes() for x in (numbers, random.permutation(blocks * threads)))
    output = subprocess.run([path], input=b"".join([header, *arrays, order]), stdout=subprocess.PIPE, check=True).stdout
    ends = np.cumsum([0, *map(len, arrays)])
    return [output[start:end] for start, end in itertools.pairwise(ends)]
