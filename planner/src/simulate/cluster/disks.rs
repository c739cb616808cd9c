//! Simulated disks, which do what their schedulers say, and the nodes' reports about them.

use capstan_scheduler::{Next, Request, Scheduler};

use super::{
    events::Event,
    state::{Disk, World},
};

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
            polls_at: 0.0,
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
        self.poll(disk);
    }

    /// Begins a disk's next operation, if it is free.
    pub(super) fn poll(&mut self, index: u32) {
        let disk = &mut self.disks[index as usize];
        if disk.serving.is_some() || !disk.works() {
            return;
        }
        match disk.scheduler.next(self.now) {
            Next::Serve(request) => {
                let seconds =
                    self.mechanism.transfer(&mut disk.head, request.position, request.bytes.into(), &mut self.rng);
                disk.serving = Some((request, seconds));
                self.events.add(self.now + seconds, Event::Served(index));
            }
            Next::WaitUntil(time) if disk.polls_at <= self.now || time < disk.polls_at => {
                disk.polls_at = time;
                self.events.add(time, Event::Poll(index));
            }
            Next::WaitUntil(_) | Next::Idle => {}
        }
    }
}
