//! A gateway in front of a whole cluster in this process, spoken to over real sockets.

mod cluster;
mod dav;
mod film;
mod followers;
mod full_port;
mod handover;
mod https;
mod lifetime;
mod objects;
mod packaging;
mod pages;
mod presentations;
mod streams;
mod viewings;
mod wire;
