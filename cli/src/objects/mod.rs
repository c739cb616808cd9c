//! The commands that work on buckets and objects.

mod bucket;
mod describe;
mod get;
mod play;
mod put;
mod rm;
mod sink;
mod sources;
mod url;
mod whereabouts;

pub(crate) use self::{
    bucket::Bucket,
    describe::{Ls, Stat},
    get::Get,
    play::Play,
    put::{Put, Uploader},
    rm::Rm,
    sink::Sink,
    sources::{Source, Sources, find_sources},
    url::Url,
};
