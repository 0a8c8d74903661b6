//! Checks the catalog against the header of every slot, and makes it agree.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Link, reader::PAUSE};
use crate::{
    catalog::{
        SlotId,
        recovery::{self, Adoption},
    },
    error::{Result, bail},
    layout::{ChunkHeader, HEADER_BYTES},
    scheduler::{Fetched, Outcome},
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
    link: &Link,
    mut progress: impl FnMut(u64, u64) -> bool,
) -> Result<Scavenged> {
    let (mut slots, seq) =
        link.ask(|store, _| Ok((store.catalog.ring().all_slots(), store.catalog.totals().seq)))?;
    let (mut found, mut parity, total) = (Scavenged::default(), Vec::new(), slots.len() as u64);
    let (pool, chunk_bytes) = (link.pool, link.chunk_bytes);
    let mut goes_on = true;
    while goes_on && slots.len() > 0 {
        let pages = read_headers(link, slots.by_ref().take(SLOTS_AT_ONCE))?;
        (found, parity) = link.ask(move |store, _| {
            for (id, page) in pages {
                let catalog = &mut store.catalog;
                let header =
                    ChunkHeader::decode(&page, pool, catalog.ring().slot(id), chunk_bytes).ok();
                let adoption = header
                    .as_ref()
                    .map_or(Adoption::Stale, |header| recovery::adopt(catalog, header));
                let (record, is_real) = (catalog.ring()[id], !catalog.ring().is_absent(id));
                let is_used = !record.extent.is_empty() && is_real;
                // Parity is of use only beside all of its data, which may be still to come.
                parity.extend(
                    header
                        .filter(|header| header.extent.row().is_some() && header.seq > record.seq),
                );
                catalog.ring_mut().touch(id);
                found.slots += u64::from(is_real);
                found.chunks += u64::from(is_used);
                found.adopted += u64::from(adoption == Adoption::Adopted);
                found.damaged +=
                    u64::from(adoption == Adoption::Stale && is_used && record.seq <= seq);
            }
            Ok((found, parity))
        })?;
        goes_on = progress(total - slots.len() as u64, total);
    }
    for header in parity {
        let adopted = u64::from(
            link.ask(move |store, _| Ok(recovery::adopt(&mut store.catalog, &header)))?
                == Adoption::Adopted,
        );
        (found.chunks, found.adopted) = (found.chunks + adopted, found.adopted + adopted);
    }
    if found.adopted > 0 {
        let is_damaged = link.load_shared()?;
        link.tell(move |store, _| {
            let absent = store.absent().count();
            recovery::explain_hidden_gaps(&mut store.catalog, absent);
            recovery::finish_loading(&mut store.catalog, absent, is_damaged);
        })?;
    }
    link.call(move |store, _, reply| store.commit((), reply))?;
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
    link: &Link,
    slots: impl Iterator<Item = SlotId>,
) -> Result<Vec<(SlotId, Vec<u8>)>> {
    let (mut slots, mut reading, mut pages) = (slots.peekable(), VecDeque::new(), Vec::new());
    loop {
        while let Some(&id) = slots.peek()
            && let Some(loan) = link.lender.borrow(reading.is_empty())
        {
            reading.push_back((id, link.read(id, None, 0..HEADER_BYTES, loan)?));
            slots.next();
        }
        match reading.pop_front() {
            Some((id, fetched)) => {
                let Fetched { loan, outcome } = link.driver.receive(&fetched)?;
                pages.push((
                    id,
                    loan[..if outcome == Outcome::Read { HEADER_BYTES } else { 0 }].to_vec(),
                ));
            }
            None if slots.peek().is_some() => link.driver.sleep(PAUSE),
            None => return Ok(pages),
        }
    }
}
