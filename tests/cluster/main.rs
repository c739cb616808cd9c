//! Whole clusters of real processes. These need only Rust; `tests/e2e` has the long ones.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod bad_input;
mod buying;
mod commands;
mod console;
mod damage;
mod dev;
mod disks;
mod failover;
mod growth;
mod keys;
mod layouts;
mod leases;
mod members;
mod multipart;
mod outages;
mod planning;
mod platter;
mod playing;
mod recovery;
mod repair;
mod s3_links;
mod scanning;
mod serving;
mod simulating;
mod slots;
