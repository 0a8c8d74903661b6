//! Checks the catalog against the header of every slot, and makes it agree.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Gateway, reader::PAUSE};
use crate::{
    catalog::SlotId,
    error::{Result, bail},
    layout::HEADER_BYTES,
    store::{Fetched, Outcome, request},
};

/// How many slots the store is told about at once.
const SLOTS_AT_ONCE: usize = 256;

/// What [`Pool::scavenge`](super::Pool::scavenge) found.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scavenged {
    /// The slots whose headers were read.
    pub slots: u64,
    /// The chunks that the catalog has now.
    pub chunks: u64,
    /// Those of them that it lacked before.
    pub adopted: u64,
    /// Those of them whose own header is damaged, and that only the catalog knows.
    pub damaged: u64,
}

pub(super) fn scavenge(
    gateway: &Gateway,
    mut progress: impl FnMut(u64, u64) -> bool,
) -> Result<Scavenged> {
    let (mut slots, newest) = gateway.ask(request::AllSlots)?;
    let (mut found, mut parity, total) = (Scavenged::default(), Vec::new(), slots.len() as u64);
    let mut goes_on = true;
    while goes_on && slots.len() > 0 {
        let pages = read_headers(gateway, slots.by_ref().take(SLOTS_AT_ONCE))?;
        let more = gateway.ask(request::AdoptHeaders { pages, newest })?;
        found.slots += more.slots;
        found.chunks += more.chunks;
        found.adopted += more.adopted;
        found.damaged += more.damaged;
        parity.extend(more.parity);
        goes_on = progress(total - slots.len() as u64, total);
    }
    for header in parity {
        let adopted = u64::from(gateway.ask(request::AdoptParity(header))?);
        (found.chunks, found.adopted) = (found.chunks + adopted, found.adopted + adopted);
    }
    if found.adopted > 0 {
        gateway.tell(request::EndScavenge { is_damaged: gateway.load_shared()? })?;
    }
    gateway.ask(request::Commit)?;
    if slots.len() > 0 {
        bail!(
            Closed,
            "interrupted after {} chunks were taken in; run it again to finish",
            found.adopted
        );
    }
    Ok(found)
}

/// A header that cannot be read comes back empty.
fn read_headers(
    gateway: &Gateway,
    slots: impl Iterator<Item = SlotId>,
) -> Result<Vec<(SlotId, Vec<u8>)>> {
    let (mut slots, mut reading, mut pages) = (slots.peekable(), VecDeque::new(), Vec::new());
    loop {
        while let Some(&id) = slots.peek()
            && let Some(buffer) = gateway.read_buffers.take(reading.is_empty())
        {
            reading.push_back((id, gateway.read(id, None, 0..HEADER_BYTES, buffer)?));
            slots.next();
        }
        match reading.pop_front() {
            Some((id, fetched)) => {
                let Fetched { buffer, outcome } = gateway.wait(&fetched)?;
                pages.push((
                    id,
                    buffer[..if outcome == Outcome::Read { HEADER_BYTES } else { 0 }].to_vec(),
                ));
            }
            None if slots.peek().is_some() => gateway.driver.sleep(PAUSE),
            None => return Ok(pages),
        }
    }
}
