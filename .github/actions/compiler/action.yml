name: compiler
description: On Windows, chooses clang-cl, since MSVC lacks the vector types of the C kernels.

runs:
  using: composite
  steps:
    - if: runner.os == 'Windows'
      uses: ilammy/msvc-dev-cmd@v1 # the Windows SDK and the linker
      with:
        arch: ${{ runner.arch == 'ARM64' && 'arm64' || 'x64' }}
    - if: runner.os == 'Windows'
      run: echo "CC=clang-cl" >> "$GITHUB_ENV"
      shell: bash
