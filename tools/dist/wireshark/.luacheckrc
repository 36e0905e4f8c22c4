-- What Wireshark gives its plugins.
read_globals = {
  "ByteArray", "Dissector", "DissectorTable", "Field", "Proto", "ProtoField",
  "base", "wtap", "wtap_encaps",
}
