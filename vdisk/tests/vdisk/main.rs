//! The vDisk server against guests that send literal bytes, and the client against lost and odd servers.

mod access;
mod bed;
mod client;
mod departures;
mod durability;
mod exports;
mod guest;
mod hostile;
mod labels;
mod odd_servers;
