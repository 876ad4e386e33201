#!/bin/sh
# Builds or removes the example's hardware: namespaces.sh up|down [PREFIX]
# It touches nothing outside the network namespaces PREFIX-*. The prefix is "sw" unless given.
set -eu
prefix=${2:-sw}
nodes="fabric lc1 lc2 h1 h2 h3"

on() {
    node=$1
    shift
    ip -n "$prefix-$node" "$@"
}

card() { # NAME ADDRESS. The fabric's MTU has room for a VXLAN header.
    on fabric link add name "$1" mtu 1550 up master plane type veth peer name fabric mtu 1550 netns "$prefix-$1"
    on "$1" address add "$2/24" dev fabric
    on "$1" link set dev fabric up
}

host() { # NAME PORT ADDRESS
    on "${2%-*}" link add name "$2" up type veth peer name eth0 netns "$prefix-$1"
    on "$1" address add "$3/24" dev eth0
    on "$1" link set dev eth0 up
    on "$1" link set dev lo up
    on "$1" route add default via "${3%.*}.254"
}

case ${1:-} in
up)
    for node in $nodes; do ip netns add "$prefix-$node"; done
    on fabric link add name plane up type bridge mcast_snooping 0
    card lc1 192.0.2.1
    card lc2 192.0.2.2
    host h1 lc1-1 10.0.10.1
    host h2 lc2-1 10.0.10.2
    host h3 lc2-2 10.0.20.3
    on h3 address add 203.0.113.1/32 dev lo # stands for a network behind h3
    ;;
down)
    for node in $nodes; do
        if [ -e "/run/netns/$prefix-$node" ]; then ip netns delete "$prefix-$node"; fi
    done
    ;;
*)
    echo "usage: $0 up|down [PREFIX]" >&2
    exit 2
    ;;
esac
