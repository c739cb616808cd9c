//! How Capstan shares a disk among video streams: the cost model, the disk schedulers and the platter schemes.
//!
//! The crate has no I/O, threads or clock. A storage node drives it with a real disk, the simulator drives it in virtual
//! time, and the coordinator uses its prices to decide how many viewers to admit.
//!
//! # The model
//!
//! A hard disk pays a seek and part of a rotation for every read, and transfers about twice as fast at its rim as at its
//! spindle. A node measures those figures into a [`DiskProfile`](capstan_proto::v1::DiskProfile). [`DiskModel`] turns
//! the profile into times, and [`live`] corrects it while the disk is in use.
//!
//! A playing *stream* buffers two reads, and asks for the next as it begins to play the previous one. Each read is
//! therefore queued at least one [*window*](cost::window_seconds) before its deadline, and that notice is what lets a
//! scheduler reorder reads to shorten seeks. A *start* is one of the first reads of a stream or of a seek, for which a
//! viewer is waiting. [`CostModel::stream_share`] prices a stream as a fraction of a disk. While the shares add up to at
//! most 1, every stream meets its deadlines.
//!
//! # The interface
//!
//! A driver pushes each [`Request`] into the disk's [`Scheduler`], and asks what is [`Next`] whenever the disk is free.
//!
//! ```
//! use capstan_proto::v1::Scheduler as Method;
//! use capstan_scheduler::{Class, CostModel, Next, Request, Scheduler, test_disk};
//!
//! // About a hundred streams of 8 Mb/s fit on a 7200 rpm disk, if they read 4 MiB at a time.
//! let (profile, bytes) = (test_disk::TestDisk::profile(), 4 << 20);
//! let share = profile.stream_share(Method::DeadlineScan, "8Mbps".parse().unwrap(), bytes);
//! assert!((100.0..115.0).contains(&share.recip()));
//!
//! let mut disk = Scheduler::new(Method::DeadlineScan, profile, test_disk::DEVICE_BYTES as u64);
//! for (id, deadline, position) in [(1, 3.0, 0.7), (2, 3.5, 0.2), (3, 0.2, 0.1)] {
//!     disk.push(Request::new(id, Class::Stream, deadline, position, bytes), 0.0);
//! }
//! let (mut now, mut order) = (0.0, Vec::new());
//! while let Next::Serve(read) = disk.next(now) {
//!     order.push(read.id);
//!     now += disk.profile().read_seconds(read.bytes);
//! }
//! // The urgent read goes first. The others have time to spare, so they go in order of position.
//! assert_eq!(order, [3, 2, 1]);
//! ```
//!
//! Every decision begins by comparing the waiting stream reads with their deadlines (`backlog.rs`). That gives the
//! *slack*, which is the time that can go to other work, and the *pressure*, which is the fraction of their time that
//! the reads need. Starts and the best-effort [classes](Class) may use the slack, and best-effort work also has a small
//! share so that it never starves (`scheduler.rs`). Those rules are the same for every scheduler.
//!
//! # The schedulers
//!
//! A scheduler's *policy* orders only streams and starts. Each is a module in `policy/`.
//!
//! | Name | Order | Source |
//! |---|---|---|
//! | `deadline-scan` | A one-way sweep, which narrows to the urgent reads as deadlines tighten | The default |
//! | `scan` | Fixed cycles, swept in alternate directions | Santos et al., as their baseline |
//! | `fifo` | Order of arrival, on a disk that admission keeps partly idle | Santos et al. |
//! | `fixed-stretch` | Equal slots that allow for the worst seek; a start waits for a free slot | Chang et al. |
//! | `bubble-up` | The same slots, but streams are served early, so a start takes the next | Chang et al. |
//!
//! # The platter schemes
//!
//! A [scheme](platter) decides where blocks lie on the disk. One that divides the disk into *bands* also replaces the
//! policy, with `policy/touring.rs`. Each scheme is a module in `platter/schemes/`.
//!
//! | Name | Placement and order | Source |
//! |---|---|---|
//! | `plain` | A title's blocks lie together | The default |
//! | `slowest-zone` | The same, priced at the slowest zone's rate | Ghandeharizadeh et al., as their baseline |
//! | `fixb` | Blocks of one length go round the zones | Ghandeharizadeh et al. |
//! | `varb` | The same, and a block is as long as its zone is fast | Ghandeharizadeh et al. |
//! | `zigzag` | Blocks and the arm go through equal regions and back | Chang and Garcia-Molina |
//! | `unidirectional` | They go through the regions one way | Chang and Garcia-Molina |
//! | `sequential` | The same, and a region is read in order of position | Chang and Garcia-Molina |
//! | `constrained` | The same, and titles lie in one order in every region | Chang and Garcia-Molina |
//!
//! # The papers
//!
//! - Santos, Muntz and Ribeiro-Neto, *Comparing Random Data Allocation and Data Striping in Multimedia Servers*.
//! - Chang, Garcia-Molina and Li, *2D BubbleUp: Managing Parallel Disks for Media Servers*.
//! - Ghandeharizadeh, Kim and Shahabi, *Continuous Display of Video Objects Using Multi-Zone Disks*.
//! - Chang and Garcia-Molina, *Reducing Initial Latency in a Multimedia Storage System*.

mod arm;
mod arrivals;
mod backlog;
mod best_effort;
pub mod cost;
pub mod disk;
#[cfg(test)]
mod fuzz;
pub mod live;
pub mod platter;
mod policy;
pub mod recording;
mod request;
mod scheduler;
#[doc(hidden)]
pub mod test_disk;
#[cfg(test)]
mod tests;

pub use cost::CostModel;
pub use disk::DiskModel;
pub use request::{Class, Next, Request};
pub use scheduler::Scheduler;
