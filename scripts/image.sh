#!/bin/bash
# Build the image, run it, and get recommendations from it, with no Docker engine and no registry.
#
# It needs root, Debian's buildah, mmdebstrap and curl, and Python 3.11 with pip. The base and the
# image stay in WORK (build/image). KERNELS=generic builds sooner; BUILD=no only runs the image.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(realpath -m "${WORK:-build/image}")
url=http://127.0.0.1:${PORT:=18000}
key=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')
export BUILDAH_ISOLATION=chroot
server= container=

buildah() { command buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"; }
say() { echo "== $*"; }
call() { curl --silent --fail --noproxy '*' --max-time 30 -H "Authorization: Bearer $key" "$url$1" "${@:2}"; }
fail() {
    cat "$work/log" >&2
    echo "FAILED: $*" >&2
    exit 1
}

build() {
    if ! buildah inspect --type image freshrank-base >/dev/null 2>&1; then
        say "making a base image"
        mmdebstrap --quiet --variant=minbase --include=python3,python3-venv bookworm "$work/base.tar"
        local base
        base=$(buildah from scratch)
        buildah add --quiet "$base" "$work/base.tar" /
        buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$base"
        buildah commit --quiet --rm "$base" freshrank-base
        rm "$work/base.tar"
    fi
    say "building"
    scripts/wheels.sh
    # Only the Docker format keeps a health check.
    buildah build --format docker --pull-never --tag freshrank \
        --build-arg BASE_IMAGE=localhost/freshrank-base ${KERNELS:+--build-arg "KERNELS=$KERNELS"} .
}

config() { buildah inspect --type image --format "{{$1}}" freshrank; }
list() { config "range .Docker.Config.$1}}{{println .}}{{end"; }

# Like `docker run --read-only --cap-drop ALL -v volume:/data`, but on the host's loopback.
# `buildah run` with chroot isolation offers neither a read-only root nor a process 1.
contained() {
    exec unshare --mount --pid --fork bash -ec '
        root=$1 volume=$2 && shift 2
        mount --bind -o ro "$root" "$root"
        mount --bind "$volume" "$root/data"
        mount -t proc proc "$root/proc"
        mount --rbind /dev "$root/dev"
        mount -t tmpfs -o size=64m shm "$root/dev/shm"
        exec chroot "$root" "$@"
    ' contained "$root" "$work/volume" "${as_user[@]}" "$@"
}

first_process() { tr -d ' ' <"/proc/$server/task/$server/children"; }

# Like `docker exec`.
inside() { nsenter --target "$(first_process)" --mount --pid --root --wd "${as_user[@]}" "$@"; }

# The arguments are more variables.
start() {
    local began=$SECONDS
    ! call /healthz >/dev/null || fail "port $PORT is in use; set PORT"
    contained "$@" "${entrypoint[@]}" serve --demo >"$work/log" 2>&1 &
    server=$!
    until call /readyz >/dev/null; do
        kill -0 $server 2>/dev/null || fail "the container ended"
        ((SECONDS - began < 300)) || fail "it is not ready"
        sleep 0.1
    done
    say "ready after $((SECONDS - began)) s ${*:+with $*}"
    ! grep -q 'compiling kernels' "$work/log" || fail "it compiled its kernels at the start"
    inside "${health[@]:1}" || fail "the health check fails"
}

stop() {
    kill -TERM "$(first_process)"
    wait $server || fail "SIGTERM gave status $?"
    server=
    ! (contained "${health[@]:1}") 2>/dev/null || fail "the health check passes with no service"
}

expect_personal_list() {
    local answer
    answer=$(call '/v1/recommend?user=me&k=3')
    echo "$answer"
    [[ $answer == *'"item":"western-'*'"source":"personal"'* ]] || fail "no westerns for a fan"
}

clean_up() {
    [[ -z $server ]] || { kill -KILL "$(first_process)" && wait $server; } 2>/dev/null || true
    [[ -z $container ]] || buildah rm "$container" >/dev/null
    rm -rf "$work/volume"
}

trap clean_up EXIT
mkdir -p "$work"
: >"$work/log"
[[ ${BUILD:-} == no ]] || build

container=$(buildah from --pull-never freshrank)
root=$(buildah mount "$container")
user=$(config .Docker.Config.User)
mapfile -t entrypoint < <(list Entrypoint | grep .)
mapfile -t health < <(list Healthcheck.Test | grep .)
mapfile -t environment < <(list Env | grep .)
environment+=(FRESHRANK_HOST=127.0.0.1 "FRESHRANK_PORT=$PORT" "FRESHRANK_ADMIN_KEY=$key")
as_user=(setpriv --reuid "${user%:*}" --regid "${user#*:}" --clear-groups --no-new-privs
    --bounding-set -all env -i --chdir /data "${environment[@]}")
cp -a "$root/data" "$work/volume"

say "version $(buildah run "$container" freshrank --version), $(du -sm "$root" | cut -f1) MB"
[[ $(contained id -u) != 0 ]] || fail "it runs as root"
! (contained touch /tmp/x) 2>/dev/null || fail "its root is writable"
! (contained sh -c 'command -v cc || command -v gcc || command -v pip') || fail "it holds build tools"

start
grep -q 'the embedded server is Redis' "$work/log" || fail "it does not run Debian's server"
call '/v1/events?wait=true' -d '{"user": "me", "item": "western-1", "type": "like"}' >/dev/null
expect_personal_list
stop

# Each restart must remember that event, with every kind of kernels in the image.
for kernels in ${KERNELS:-avx512 avx2 generic}; do
    # The build leaves out a kind that this processor cannot run.
    (contained "FRESHRANK_KERNELS=$kernels" freshrank compile) || continue
    start "KERNELS=$kernels"
    expect_personal_list
    stop
done
[[ ! -e $work/volume/kernels ]] || fail "it compiled kernels"
say "passed"
