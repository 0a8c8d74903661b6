//! Works out, from their superblocks, which of the devices given make up the pool.

use crate::{
    ErrorKind,
    device::{Arena, Blocking, Buf, Device, SIGNATURE_BYTES, signature},
    error::{Error, Result, bail, error},
    layout::{Features, Superblock, Undecodable},
    store::OpenDevice,
    time::Clock,
};

pub(super) struct Member {
    pub io: Blocking,
    pub superblock: Superblock,
    /// Why it must not be written.
    pub failure: Option<String>,
    /// The copies of the state and of the superblock to write next.
    pub state_copy: usize,
    pub superblock_copy: usize,
    /// Where a copy of the superblock should be, and is not.
    damaged_copy: Option<u64>,
    /// The features that each intact copy of the superblock is marked for.
    marks: Vec<Features>,
}

pub(super) struct Members {
    /// At least one, in the order of their numbers.
    pub present: Vec<Member>,
    /// The paths that lead to no member, each with the reason.
    pub unopened: Vec<(String, String)>,
}

impl Members {
    pub fn gather(
        devices: impl Iterator<Item = (String, Result<Device>)>,
        clock: &Clock,
    ) -> Result<Self> {
        let (mut present, mut absent) = (Vec::new(), Vec::new());
        for (path, device) in devices {
            match device.and_then(|device| Member::identify(Blocking::new(device, clock)?)) {
                Ok(member) => present.push(member),
                Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::Refused) => {
                    return Err(error);
                }
                Err(error) => absent.push((path, error)),
            }
        }
        present.sort_by_key(|member| member.superblock.device);
        if present.is_empty() {
            return Err(absent
                .into_iter()
                .next()
                .map_or(error!(Invalid, "a pool needs a device"), |(_, error)| error));
        }
        // Release 0.1.0 gave the number of a device that it had only half added to the next device too.
        // The half-added one has never been written since it was formatted.
        let key = |member: &Member| (member.superblock.pool, member.superblock.device);
        let written = present.iter().filter(|member| member.superblock.generation > 0);
        let written: Vec<_> = written.map(key).collect();
        let is_half_added = |member: &mut Member| {
            member.superblock.generation == 0 && written.contains(&key(member))
        };
        for Member { io, .. } in present.extract_if(.., is_half_added) {
            absent.push((io.device.path.clone(), error!(BadData, "{}", stranger(&io.device.path))));
        }
        for [a, b] in present.array_windows() {
            let (paths, a, b) =
                ([&a.io.device.path, &b.io.device.path], &a.superblock, &b.superblock);
            if a.pool != b.pool {
                bail!(
                    BadData,
                    "{} and {} belong to different pools; list only one pool's devices",
                    paths[0],
                    paths[1]
                );
            } else if a.device == b.device {
                bail!(
                    BadData,
                    "{} and {} are copies of one device; list only one of them",
                    paths[0],
                    paths[1]
                );
            }
        }
        let unopened = absent.into_iter().map(|(path, error)| (path, error.to_string())).collect();
        present.iter_mut().for_each(Member::repair);
        Ok(Self { present, unopened })
    }
}

impl Members {
    /// Sets aside the devices that the state does not count as members.
    pub fn dismiss_strangers(&mut self, roll: &[crate::layout::Member]) -> Result<()> {
        let is_stranger = |member: &mut Member| {
            roll.get(member.superblock.device.index())
                .is_none_or(|entry| entry.role == crate::layout::Role::Removed)
        };
        for Member { io, .. } in self.present.extract_if(.., is_stranger) {
            let why = stranger(&io.device.path);
            self.unopened.push((io.device.path, why));
        }
        match self.unopened.last().filter(|_| self.present.is_empty()) {
            Some((_, why)) => bail!(BadData, "{why}"),
            None => Ok(()),
        }
    }

    /// Finishes a marking that a crash or a device's absence has left half done, so that every device is
    /// marked for every feature that any of them is marked for.
    pub fn finish_marking(&mut self) {
        let newest = self.present.iter().map(|member| member.superblock.features);
        let features = newest.fold(Features::NONE, Features::with);
        self.present.iter_mut().for_each(|member| member.mark(features));
    }
}

impl Member {
    /// A device that has just been formatted with this superblock.
    pub fn new(io: Blocking, superblock: Superblock) -> Self {
        let marks = vec![superblock.features; 2];
        Self {
            io,
            superblock,
            failure: None,
            state_copy: 0,
            superblock_copy: 0,
            damaged_copy: None,
            marks,
        }
    }

    /// Readies the device for the store, which does its I/O on the arena's buffers.
    pub fn into_device(self, buffers: [Buf; 2], arena: &Arena) -> OpenDevice {
        let Self { io, superblock, failure, state_copy, superblock_copy, .. } = self;
        let mut device = io.into_device();
        device.handicaps.extend(device.queue.register(arena).err());
        if let Some(failure) = &failure {
            tracing::warn!("{} is not written: {failure}", device.path);
        }
        OpenDevice { device, superblock, state_copy, superblock_copy, failure, buffers }
    }

    fn identify(mut io: Blocking) -> Result<Self> {
        let (path, bytes) = (io.device.path.clone(), io.device.bytes);
        let mut read = |offset| {
            io.read(offset, Superblock::BYTES)
                .map_or(Err(Undecodable::Bad), |page| Superblock::decode(&page))
        };
        let first = read(0);
        let last_offset =
            Superblock::offsets(first.as_ref().map_or(bytes, |first| first.device_bytes))[1];
        let last = read(last_offset);
        let is_newer = |last: &Superblock| {
            first
                .as_ref()
                .is_ok_and(|first| first.pool == last.pool && first.generation < last.generation)
        };
        let is_last_newer = last.as_ref().is_ok_and(is_newer);
        let marks = [&first, &last].into_iter().flatten().map(|copy| copy.features).collect();
        let (superblock, damaged_copy) = match (first, last) {
            (Err(Undecodable::TooNew), _) | (_, Err(Undecodable::TooNew)) => {
                return Err(too_new(&path));
            }
            (_, Ok(last)) if is_last_newer => (last, None),
            (Ok(first), last) => (first, last.is_err().then_some(last_offset)),
            (Err(_), Ok(last)) => (last, Some(0)),
            (Err(_), Err(_)) => {
                bail!(BadData, "{path} is not part of a Forebay pool; `forebay init` makes one")
            }
        };
        // A device that has been formatted as something else may keep its last page.
        if damaged_copy == Some(0)
            && let Some(what) = io.read(0, SIGNATURE_BYTES).ok().and_then(|start| signature(&start))
        {
            bail!(BadData, "{path} was part of a pool, but now holds {what}");
        }
        let failure = (bytes < superblock.device_bytes)
            .then(|| format!("it has shrunk from {} bytes to {bytes}", superblock.device_bytes));
        Ok(Self {
            io,
            superblock,
            failure,
            state_copy: 0,
            superblock_copy: usize::from(!is_last_newer),
            damaged_copy,
            marks,
        })
    }

    pub fn flush(&mut self) {
        if self.failure.is_none() {
            self.failure = self.io.flush().err().map(|cause| cause.to_string());
        }
    }

    fn repair(&mut self) {
        let Some(offset) = self.damaged_copy.filter(|_| self.failure.is_none()) else { return };
        tracing::warn!(
            "{}: one copy of its superblock is damaged, and is rewritten",
            self.io.device.path
        );
        self.write_superblock(offset);
    }

    /// Rewrites both copies of the superblock unless both are marked. The older goes first, and each is flushed
    /// before the next, so a crash leaves one of them whole.
    fn mark(&mut self, features: Features) {
        self.superblock.features = features;
        if self.marks.iter().all(|marked| marked.contains(features)) {
            return;
        }
        for copy in [self.superblock_copy, 1 - self.superblock_copy] {
            self.superblock.generation += 1;
            self.write_superblock(Superblock::offsets(self.superblock.device_bytes)[copy]);
        }
    }

    fn write_superblock(&mut self, offset: u64) {
        if self.failure.is_none() {
            let written = self.io.write(offset, &self.superblock.encode());
            self.failure =
                written.and_then(|()| self.io.flush()).err().map(|cause| cause.to_string());
        }
    }
}

fn stranger(path: &str) -> String {
    format!(
        "{path} is no longer a member of the pool, or was never fully added; \
         `forebay device remove` takes it out of the config, and `forebay device add` adds it"
    )
}

pub(super) fn too_new(path: &str) -> Error {
    error!(Refused, "{path} was written by a later version of Forebay; use that version")
}
