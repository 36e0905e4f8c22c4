//! The switch and the client on real channels: against each other, and against literal bytes.

mod bed;
mod client;
mod departures;
mod forwarding;
mod hostile;
mod kernel;
mod modes;
mod raw;
