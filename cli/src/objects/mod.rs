//! The commands that work on buckets and objects.

mod block_map;
mod bucket;
mod describe;
mod get;
mod play;
mod put;
mod rm;
mod sink;
mod sources;
mod url;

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
