#!/bin/sh
# The image's entry point: choose compiled kernels that suit this processor, then run the command.
#
#   serve --demo          any freshrank command
#   dask worker ADDRESS   or any other program in the image
#   bake "avx2 generic"   compile these kinds of kernels into the image, while building it
#
# Numba's cache is keyed by the exact processor, so the image holds kernels for a few broad kinds.
# KERNELS chooses one; KERNELS=native compiles for this very processor, once for each volume.
set -eu

baked=${BAKED_KERNELS:-/opt/freshrank/kernels}

fail() {
    echo "freshrank: $1" >&2
    exit 1
}

# Whether this processor can run a kind of kernels.
can_run() {
    avx2="avx2 fma bmi1 bmi2 f16c movbe abm"
    case $1 in
    generic) return 0 ;;
    avx2) needed=$avx2 ;;
    avx512) needed="$avx2 avx512f avx512bw avx512cd avx512dq avx512vl avx512_vnni" ;;
    *) fail "KERNELS must be avx512, avx2, generic or native, not '$1'" ;;
    esac
    flags=$(grep -m 1 '^flags' "${CPUINFO:-/proc/cpuinfo}" || true)
    for flag in $needed; do
        case "$flags " in *" $flag "*) ;; *) return 1 ;; esac
    done
}

compile_for() {
    case $1 in
    generic) export NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= ;;
    avx2) export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=+avx2,+fma ;;
    avx512) export NUMBA_CPU_NAME=x86-64-v4 NUMBA_CPU_FEATURES=+avx512vnni ;;
    esac
}

best_baked() {
    for kind in avx512 avx2 generic; do
        if [ -d "$baked/$kind" ] && can_run $kind; then
            echo $kind
            return
        fi
    done
    echo native
}

# Numba reads only a cache that it could also write, so it gets a copy. The copy is named after
# the code and appears whole, since several containers may start on one volume at once.
use_copy() {
    root=$NUMBA_CACHE_DIR
    export NUMBA_CACHE_DIR="$root/$1-$(basename "$baked/$1"/compiled-*)"
    [ ! -d "$NUMBA_CACHE_DIR" ] || return 0
    draft=$(mktemp -d "$root/draft-XXXXXX")
    cp -R "$baked/$1/." "$draft"
    mv -T "$draft" "$NUMBA_CACHE_DIR" 2>/dev/null || rm -rf "$draft"
    find "$root" -maxdepth 1 -name "$1-compiled-*" ! -path "$NUMBA_CACHE_DIR" -exec rm -rf {} +
}

if [ "${1:-}" = bake ]; then
    for kind in $2; do
        if can_run "$kind"; then
            echo "compiling $kind kernels"
            compile_for "$kind"
            NUMBA_CACHE_DIR=$baked/$kind freshrank compile
            chmod -R a+rX "$baked"
        else
            echo "leaving out $kind kernels, which this processor cannot run"
        fi
    done
    exit
fi

for folder in "$TMPDIR" "$NUMBA_CACHE_DIR"; do
    mkdir -p "$folder" 2>/dev/null && [ -w "$folder" ] ||
        fail "cannot write to $folder; mount a volume that user $(id -u) may write to"
done

kind=${KERNELS:-$(best_baked)}
if [ "$kind" != native ]; then
    can_run "$kind" || fail "this processor cannot run $kind kernels; leave KERNELS unset"
    compile_for "$kind"
    [ ! -d "$baked/$kind" ] || use_copy "$kind"
fi

# Some of our commands, such as export, are also the shell's, so look only for files.
if found=$(command -v -- "${1:-}") && [ -f "$found" ]; then
    exec "$@"
fi
exec freshrank "$@"
