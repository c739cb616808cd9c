//! A gateway in front of a whole cluster in this process, spoken to over real sockets.

mod cluster;
mod followers;
mod full_port;
mod handover;
mod https;
mod lifetime;
mod objects;
mod streams;
mod wire;
