#!/usr/bin/env bash
# Usage: [ENGINE=docker|podman|buildah] [BASE=image] test-image.sh
# Builds the demo image as dolfinx_oaw-test, and runs demos through its entry point.
set -euo pipefail
cd "$(dirname "$0")/.."
image=dolfinx_oaw-test base=${BASE:-debian:trixie-slim} engine=${ENGINE:-}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

for name in docker podman buildah; do
    [[ -n $engine ]] || ! $name info >/dev/null 2>&1 || engine=$name
done
[[ -n $engine ]] || ! command -v buildah >/dev/null || engine=buildah
[[ -n $engine ]] || fail "This needs a running Docker, Podman or buildah: apt-get install buildah."

options=()
if [[ $engine != docker ]]; then
    options+=(--format docker)
    certificates=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
    [[ ! -f $certificates ]] || options+=(--volume "$certificates:/run/host-certificates.crt:ro")
fi
if [[ $engine == buildah ]]; then
    # These work anywhere, also inside a container.
    export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot} STORAGE_DRIVER=${STORAGE_DRIVER:-vfs}
fi

has_image() {
    $engine inspect --type image "$1" >/dev/null 2>&1
}

bootstrap() {
    if ((EUID)) || ! command -v debootstrap >/dev/null; then
        fail "Without a registry, the base is made by debootstrap. Install it, and run this as root."
    fi
    debootstrap --variant=minbase trixie "$work/root" >"$work/log" || fail "$(tail "$work/log")"
    rm -f "$work"/root/var/cache/apt/archives/*.deb "$work"/root/var/lib/apt/lists/*_*
    if [[ $engine == buildah ]]; then
        local container
        container=$(buildah from scratch)
        buildah add --quiet "$container" "$work/root" /
        buildah commit --quiet --rm --format docker "$container" "$1"
    else
        tar -C "$work/root" -c . | $engine import - "$1"
    fi
    rm -rf "$work/root"
}

# Usage: run USER FOLDER ARGUMENT...
# As "docker run --rm --user USER -v FOLDER:/results", with the C compiler $compiler.
run() {
    local given=(--user "$1" --volume "$2:/results" --env "CC=$compiler" --env NUMBA_DEBUG_CACHE=1)
    shift 2
    if [[ $engine != buildah ]]; then
        $engine run --rm "${given[@]}" $image "$@"
        return
    fi
    local container entry status=0
    container=$(buildah from --pull-never $image)
    entry=$(buildah inspect --format '{{index .Docker.Config.Entrypoint 0}}' "$container")
    buildah run "${given[@]}" "$container" -- "$entry" "$@" || status=$?
    buildah rm "$container" >/dev/null
    return $status
}

# Usage: check USER FOLDER OWNER RESULT ARGUMENT...
check() {
    local user=$1 folder=$work/$2 owner=$3 result=$4 start=$SECONDS
    shift 4
    echo "== As $user: $*"
    run "$user" "$folder" "$@" >"$work/log" 2>&1 || fail "$(grep -v '\[cache\]' "$work/log")"
    grep -v '\[cache\]' "$work/log"
    echo "It took $((SECONDS - start)) s."
    grep -q 'data loaded' "$work/log" || fail "No loop came from Numba's cache."
    [[ $compiler != false ]] || ! grep 'data saved' "$work/log" ||
        fail "These loops were not compiled when the image was built."
    ! grep -i 'warn' "$work/log" || fail "The demo printed a warning."
    [[ -s $folder/$result ]] || fail "There is no $result."
    [[ -z $(find "$folder" ! -user "$owner") ]] ||
        fail "The results do not belong to user $owner:" "$(ls -aln "$folder")"
}

if ! has_image "$base" && ! $engine pull "$base"; then
    [[ -z ${BASE:-} ]] || fail "There is no image $BASE."
    base=localhost/dolfinx_oaw-trixie
    echo "== No registry answers, so the base is $base"
    has_image $base || bootstrap $base
fi
echo "== Building with $engine"
$engine build ${options[@]+"${options[@]}"} --build-arg "BASE=$base" -f containers/Dockerfile -t $image .

# As root, this script lends two of the folders to a user whom the image does not know.
mkdir "$work"/{own,lent,other}
other=$EUID:$(id -g) owner=$EUID
if ((EUID == 0)); then
    other=4321:4321 owner=4321
    chown $other "$work"/{lent,other}
elif [[ $engine != docker ]] || docker info 2>/dev/null | grep -q rootless; then
    # Without root, this user is the container's root, and the only one who may write.
    other=0:0
fi
# The demos must find all that they need compiled.
compiler=false
check 0:0 own $EUID l_bend_moment.png l_bend
check "$other" other $owner l_bend_moment.png l_bend
check 0:0 lent $owner coax.png coax --levels 2
# A user's own device has forms of its own.
compiler=gcc
check "$other" lent $owner coax.vtu gmsh_waveguide coax.msh --unit mm --ports in:0 out=radial

echo "== A folder that the user cannot write to"
chmod 755 "$work/own"
! run 4322:4322 "$work/own" l_bend >"$work/log" 2>&1 || fail "The demo ran."
grep 'create it yourself' "$work/log" || fail "$(cat "$work/log")"

$engine images $image
echo "The image passed."
