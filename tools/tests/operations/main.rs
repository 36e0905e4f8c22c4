//! `ldc-trace`, `vioctl` and the daemons' control sockets, as their users meet them.

mod bad_input;
mod control;
mod decoding;
mod dumps;
mod harness;
mod manual;
mod recording;
mod reload;
mod story;
mod violations;
