//! Writes part-expired index chunks afresh with only what still has data, so that a few holds do not
//! keep a slot of index each.

use std::sync::{Arc, PoisonError};

use crate::{
    cipher::Decryptor,
    error::Result,
    index::Period,
    pool::{Gateway, Writer},
    store::request,
};

impl Gateway {
    pub(super) fn consolidate(self: &Arc<Self>) -> Result<()> {
        let _only = self.consolidating.lock().unwrap_or_else(PoisonError::into_inner);
        for work in self.ask(request::Consolidations)? {
            let mut writer = Writer::of_consolidation(self.clone(), work.stream)?;
            for chunk in &work.chunks {
                let (numbers, decryptor) =
                    (chunk.extent.element_range(), work.key.clone().map(Decryptor::new));
                self.read_periods(chunk.extent.stream, numbers, decryptor, |manifest, body| {
                    let pruned = Period::pruned(manifest, body, &work.expired);
                    pruned.map_or(Ok(()), |period| writer.append_period(&period))
                })?;
            }
            writer.finish()?;
            self.tell(request::EndConsolidation(work))?;
        }
        Ok(())
    }
}
