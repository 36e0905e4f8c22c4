# shellcheck shell=bash
# Writes a machine description for the loopback's ports, without any of the project's own code.

# The three blocks are kept in hexadecimal. A node comes after its children, whose places it needs.
md_elements='' md_names='' md_data=''

hex_string() { printf '%s\0' "$1" | od -An -v -tx1 | tr -d ' \n'; }

# md_element TAG NAME VALUE
md_element() {
  md_elements+=$(printf '%02x%02x0000%08x%016x' "'$1" "${#2}" $((${#md_names} / 2)) "$3")
  md_names+=$(hex_string "$2")
}

# md_node NAME PROPERTY...: each is NAME=NUMBER, NAME:TEXT or a child's place. Sets $md_place.
md_node() {
  local property text
  md_place=$((${#md_elements} / 32))
  md_element N "$1" $((md_place + $# + 1))
  for property in "${@:2}"; do
    case $property in
    *=*) md_element v "${property%=*}" "${property#*=}" ;;
    *:*)
      text=$(hex_string "${property#*:}")
      md_element s "${property%%:*}" $(((${#text} / 2) << 32 | ${#md_data} / 2))
      md_data+=$text
      ;;
    *) md_element a fwd "$property" ;;
    esac
  done
  md_element E '' 0
}

# md_port ID CHANNEL PROPERTY...: adds the port's place to $md_ports.
md_port() {
  md_node channel-endpoint "id=$2"
  md_node virtual-device-port "id=$1" "$md_place" "${@:3}"
  md_ports+=("$md_place")
}

md_device() {
  md_node virtual-device "name:$1" cfg-handle=0 "${md_ports[@]}" "${@:2}"
  md_ports=()
}

print_description() {
  local md_ports=() header
  md_node root
  md_port 0 10 vds-block-device:/tmp/disk.img
  md_port 1 12 vds-block-device:/tmp/cd.img vds-block-device-opts:ro
  md_device virtual-disk-server
  md_port 0 14 remote-mac-address=0x00144ff80001
  md_port 1 16 remote-mac-address=0x00144ff80002
  md_device virtual-network-switch local-mac-address=0x00144ff80000
  md_elements+=$(printf '%032x' 0)
  header=$(printf '%08x' 0x10000 $((${#md_elements} / 2)) $((${#md_names} / 2)) $((${#md_data} / 2)))
  printf '%s' "$header$md_elements$md_names$md_data" | tr a-f A-F | basenc --base16 --decode
}
