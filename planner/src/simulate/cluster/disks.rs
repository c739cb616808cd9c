//! Disks do what their schedulers say, and nodes report on them.

use capstan_scheduler::{Class, Next, Request, Scheduler};

use super::{World, events::Event};

pub(super) struct Disk {
    pub(super) scheduler: Scheduler,
    pub(super) busy_seconds: f64,
    pub(super) lost_at: Option<f64>,
    head: f64,
    /// With the time that it takes.
    serving: Option<(Request, f64)>,
    /// The soonest look on the agenda.
    looks_at: f64,
}

impl Disk {
    pub(super) fn works(&self) -> bool {
        self.lost_at.is_none()
    }
}

impl World<'_> {
    pub(super) fn add_node(&mut self) {
        self.leader.add_node(&self.machine, self.now);
        self.is_node_up.push(true);
        self.disks.extend((0..self.machine.disks).map(|_| Disk {
            scheduler: Scheduler::new(self.machine.scheduler, self.machine.profile.clone(), self.machine.disk_bytes),
            busy_seconds: 0.0,
            lost_at: None,
            head: 0.0,
            serving: None,
            looks_at: 0.0,
        }));
    }

    pub(super) fn report(&mut self) {
        let queue_of = |id: u32| {
            let disk = &self.disks[id as usize - 1];
            disk.works().then(|| disk.scheduler.report(self.now))
        };
        for (node, _) in (1..).zip(&self.is_node_up).filter(|(_, is_up)| **is_up) {
            self.leader.report(node, queue_of, self.now);
        }
    }

    pub(super) fn enqueue(&mut self, disk: u32, request: Request) {
        self.disks[disk as usize].scheduler.push(request, self.now);
        self.look(disk);
    }

    /// Begins a disk's next operation, if it is free.
    pub(super) fn look(&mut self, index: u32) {
        let disk = &mut self.disks[index as usize];
        if disk.serving.is_some() || !disk.works() {
            return;
        }
        match disk.scheduler.next(self.now) {
            Next::Serve(request) => {
                let seconds =
                    self.mechanism.transfer(&mut disk.head, request.position, request.bytes.into(), &mut self.chance);
                disk.serving = Some((request, seconds));
                self.agenda.add(self.now + seconds, Event::Served(index));
            }
            Next::WaitUntil(time) if disk.looks_at <= self.now || time < disk.looks_at => {
                disk.looks_at = time;
                self.agenda.add(time, Event::Look(index));
            }
            Next::WaitUntil(_) | Next::Idle => {}
        }
    }

    pub(super) fn served(&mut self, index: u32) {
        let disk = &mut self.disks[index as usize];
        let Some((request, seconds)) = disk.serving.take().filter(|_| disk.works()) else { return };
        disk.busy_seconds += seconds;
        self.busy_seconds += seconds;
        // The disk chooses before the data has reached anyone who could ask for more.
        self.look(index);
        if matches!(request.class, Class::Stream | Class::Start) {
            self.outcome.reads += 1;
            self.outcome.late_reads += u64::from(request.class == Class::Stream && self.now > request.deadline);
            self.deliver(request.id);
        } else {
            self.carry_on(request.id);
        }
    }
}
