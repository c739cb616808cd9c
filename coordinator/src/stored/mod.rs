//! The messages that a coordinator stores, generated from `proto/capstan/stored/*.proto`, which document them.
//!
//! `catalogue` and `consensus` add the methods, and re-export the types for the rest of the crate.
#![allow(unreachable_pub, reason = "prost makes every generated item `pub`")]

#[cfg(test)]
mod tests;

pub(crate) mod commands {
    tonic::include_proto!("capstan.stored.commands");
}

pub(crate) mod events {
    tonic::include_proto!("capstan.stored.events");
}

pub(crate) mod lifecycle {
    tonic::include_proto!("capstan.stored.lifecycle");
}

pub(crate) mod raft {
    tonic::include_proto!("capstan.stored.raft");
}

pub(crate) mod recordings {
    tonic::include_proto!("capstan.stored.recordings");
}

pub(crate) mod records {
    tonic::include_proto!("capstan.stored.records");
}
