//! The disk core, and the vDisk server and client.
