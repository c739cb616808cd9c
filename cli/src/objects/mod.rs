//! The commands that work on buckets and objects.

mod block_map;
mod bucket;
mod bucket_limits;
mod bucket_set;
mod describe;
mod du;
mod get;
mod mv_cp;
mod object_json;
mod play;
mod play_live;
mod put;
mod record;
mod rm;
mod sink;
mod sources;
mod sync;
mod transfers;
mod trash;
mod url;
mod walk;
mod watch;

pub(crate) use self::{
    bucket::Bucket,
    describe::{Ls, Stat},
    du::Du,
    get::Get,
    mv_cp::{Cp, Mv},
    play::Play,
    put::{Put, Uploader},
    record::Record,
    rm::Rm,
    sink::Sink,
    sources::{Source, Sources, find_sources},
    sync::SyncFolder,
    trash::Undelete,
    url::Url,
    watch::Watch,
};
