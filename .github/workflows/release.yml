# On a tag, builds the archives and the image. It keeps them with the run, and publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  archives:
    # The Linux program needs a glibc as new as this one's, so it is the oldest on offer.
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install the compilers
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends gcc-mingw-w64-x86-64 nasm
          rustup toolchain install 1.95.0 --profile minimal --target x86_64-pc-windows-gnu
          rustup default 1.95.0
      - name: Build the archives
        run: python3 release/build.py
      - name: Check that the tag is this version's
        run: test -e "dist/entitled-${GITHUB_REF_NAME#v}-linux-x86_64.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: archives
          path: dist

  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: |
          docker build --file deploy/Dockerfile --tag "entitled:${GITHUB_REF_NAME#v}" .
          docker run --rm "entitled:${GITHUB_REF_NAME#v}" --version
          docker save --output entitled-image.tar "entitled:${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: image
          path: entitled-image.tar
