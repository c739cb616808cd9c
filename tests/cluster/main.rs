//! Whole clusters of real processes. These need only Rust; `tests/e2e` has the long ones.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod bad_input;
mod buying;
mod commands;
mod console;
mod credentials;
mod damage;
mod dev;
mod disk_files;
mod disks;
mod doctor;
mod failover;
mod fixtures;
mod growth;
mod keys;
mod layouts;
mod leases;
mod manual;
mod members;
mod multipart;
mod open_uploads;
mod outages;
mod planning;
mod platter;
mod playing;
mod ports;
mod readiness;
mod recovery;
mod remedies;
mod repair;
mod replacing;
mod s3_links;
mod scanning;
mod scope;
mod serving;
mod settings;
mod simulating;
mod slots;
mod space;
mod stopping;
mod stored_files;
mod typed;
mod up;
