//! Takes in a device that was missing or hung when the pool was opened, while capture goes on.

use std::{path::Path, sync::PoisonError};

use super::{
    Pool,
    members::{Member, Members},
    reader::PAUSE,
    recover::{is_chunk_whole, read_slots},
    replay::scan,
    states::{diverged, own_state},
};
use crate::{
    device::{self, Arena, Device},
    error::{Error, Result, bail},
    journal::{Merged, merge},
    layout::{Entry, Kinship, SlotIndex, State, StreamId},
    store::{
        OpenDevice,
        request::{self, Expected, ReturningChunk},
    },
};

/// How many chunks the store is given in one request, so that capture is not held up.
const CHUNKS_AT_ONCE: usize = 256;
const RESTART: &str = "restart the server to take it in";

/// What has been read from a returning device.
struct Contents {
    state: State,
    /// By slot number.
    slots: Vec<Entry>,
    /// In the order in which the catalog must take them.
    chunks: Vec<ReturningChunk>,
    journal: Merged,
    journal_page: u64,
}

impl Pool {
    /// Tries once to open each listed device that is missing, and takes in those that are members. The status
    /// says why any other is still missing.
    pub(super) fn take_in_missing(&self) -> Result<()> {
        let unopened = || self.unopened.lock().unwrap_or_else(PoisonError::into_inner);
        let paths: Vec<_> = unopened().iter().map(|(path, _)| path.clone()).collect();
        for path in paths {
            if self.gateway.ask(request::Absences)?.is_none() {
                break;
            }
            let Err(why) = device::open(Path::new(&path)).and_then(|device| self.take_in(device))
            else {
                continue;
            };
            if let Some((_, reason)) = unopened().iter_mut().find(|(other, _)| *other == path)
                && why.kind() != crate::ErrorKind::Busy
                && *reason != why.to_string()
            {
                tracing::warn!("a device is still missing: {why}");
                *reason = why.to_string();
            }
        }
        Ok(())
    }

    /// Takes in a device if it is a missing member. A refusal leaves the device's data as it is.
    pub(super) fn take_in(&self, device: Device) -> Result<()> {
        let path = device.path.clone();
        // Reading comes before the lock, which a device that hangs would otherwise keep from `device replace`.
        let Some(expected) = self.gateway.ask(request::Absences)? else {
            bail!(Refused, "{path} is not a missing member of the pool");
        };
        let mut member = self.identify_returning(device, &expected)?;
        let Contents { state, slots, chunks, journal, journal_page } =
            read_contents(&mut member, &expected)?;
        for batch in chunks.chunks(CHUNKS_AT_ONCE) {
            if self.gateway.ask(request::NeedsRestart(batch.into()))? {
                bail!(
                    Refused,
                    "{path} has the last chunks from before a crash; {RESTART} with them"
                );
            }
        }
        self.rescue(&journal)?;
        let (_, mut own) = Arena::new(&OpenDevice::buffer_bytes(&member.superblock), None)
            .map_err(|cause| Error::io("cannot get memory for a device", cause))?;

        let _joining = self.joining.lock().unwrap_or_else(PoisonError::into_inner);
        let id = member.superblock.device;
        self.gateway.ask(request::BeginReturn {
            device: member.into_device([own.remove(0), own.remove(0)], &self.arena),
            seqs: slots.iter().map(|entry| entry.seq).collect(),
            generation: state.totals.generation,
            lineage: state.lineage,
            journal_page,
        })?;
        self.unopened
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .retain(|(other, _)| *other != path);
        for batch in chunks.chunks(CHUNKS_AT_ONCE) {
            self.gateway.ask(request::TakeBack { device: id, chunks: batch.into() })?;
        }
        if chunks.iter().any(|chunk| chunk.entry.extent.stream == StreamId::SHARED) {
            self.gateway.ask(request::EndScavenge { is_damaged: self.gateway.load_shared()? })?;
        }
        // The state must say where the device's journal goes on before any commit block is written there.
        // If every other device has failed it cannot, and this one is the more needed.
        let _ = self.gateway.ask(request::Commit);
        self.gateway.ask(request::EndReturn(id))
    }

    /// Makes the lost elements that a returning device's journal has durable again, before that is overwritten.
    fn rescue(&self, journal: &Merged) -> Result<()> {
        for &position in &journal.positions {
            let record = journal.backlog.record(position);
            let rescue =
                || request::RescueRecord { record: record.into(), run: journal.latest_run };
            while !self.gateway.ask(rescue())? {
                self.gateway.driver.sleep(PAUSE);
            }
        }
        self.gateway.await_journal()
    }

    fn identify_returning(&self, device: Device, expected: &Expected) -> Result<Member> {
        let path = device.path.clone();
        let devices = [(path.clone(), Ok(device))].into_iter();
        let mut members = Members::gather(devices, &self.gateway.driver.clock)?;
        if members.present[0].superblock.pool != expected.settings.pool {
            bail!(BadData, "{path} belongs to another pool");
        }
        members.dismiss_strangers(&expected.roll)?;
        let mut member = members.present.remove(0);
        member.io.time_writes();
        if !expected.absent.contains(&member.superblock.device) {
            bail!(BadData, "{path} is a copy of a device that the pool has");
        } else if member.superblock.generation == 0
            && expected.roll[member.superblock.device.index()].generation > 0
        {
            // Release 0.1.0 could give one number to a device that it had half added, and to the next.
            bail!(Refused, "{path} has never been written, and may be only half added; {RESTART}");
        } else if member.superblock.features != expected.settings.features {
            bail!(Refused, "{path} is marked for other features than the pool; {RESTART}");
        }
        Ok(member)
    }
}

fn read_contents(member: &mut Member, expected: &Expected) -> Result<Contents> {
    let path = member.io.device.path.clone();
    // After a kill, what is about to be read may be only in a cache, and would not outlast a power cut.
    member.flush();
    let state = own_state(member)?;
    let (has_state, state) = (state.is_some(), state.unwrap_or_default());
    if has_state
        && expected.lineage.kinship(&state.lineage, state.totals.generation) == Kinship::Diverged
    {
        return Err(diverged(&path, "the running pool"));
    }
    let (mut blocks, id) = (Vec::new(), member.superblock.device.index());
    let tail = state.members.get(id).unwrap_or(&expected.roll[id]).journal_page;
    scan(member, tail, !has_state, &mut blocks);
    let ends = blocks.iter().map(|found| found.end_page());
    let journal_page = ends.fold(tail.max(expected.roll[id].journal_page), u64::max);
    let (totals, sizes) = (&state.totals, member.superblock.journal_sizes());
    let journal = merge(blocks, totals.seq.run(), totals.journal, sizes);
    let (slots, durable_before) = read_slots(member, has_state.then_some(&state.totals))?;
    let buffers = member.io.buffers(&[member.superblock.chunk_bytes()]);
    let mut buf =
        buffers.map_err(|cause| Error::io("cannot get memory to check chunks", cause))?.pop();
    let mut chunks = Vec::new();
    for (index, &entry) in (0..).map(SlotIndex).zip(&slots) {
        if !entry.extent.is_empty()
            && (entry.seq < durable_before || is_chunk_whole(member, index, &entry, &mut buf))
        {
            chunks.push(ReturningChunk { index, entry });
        }
    }
    chunks.sort_unstable_by_key(|ReturningChunk { entry: Entry { extent, seq, .. }, .. }| {
        (extent.row().is_some(), extent.stream, extent.first_element, std::cmp::Reverse(*seq))
    });
    // Whatever could not be read now would be overwritten, although the device may give it next time.
    if let Some(why) = member.failure.clone().or(member.io.read_failure()) {
        bail!(Io, "cannot read {path}: {why}");
    }
    Ok(Contents { state, slots, chunks, journal, journal_page })
}
