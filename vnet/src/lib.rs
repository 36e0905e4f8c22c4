//! The virtual switch and the network client.
