//! A hold by query: it protects its candidates first, and lets go of them as its search finds no match.

use std::{sync::Arc, time::Duration};

use crate::{
    catalog::Findings,
    error::{ErrorKind, Result, bail},
    layout::HoldRecord,
    name::Name,
    pool::{Gateway, Item, Reader},
    query::GapKind,
    ranges::Ranges,
    status::HoldStatus,
    store::request::{self, MakeHold, Unsearched},
    time::Spans,
};

/// How often a long search reports what it has found.
const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// How many runs the index may rule out ahead of the search. The rest waits until it gets there.
const RUNS_AHEAD_MAX: usize = 1 << 16;

impl Gateway {
    pub(in crate::pool) fn hold_by_query(self: &Arc<Self>, hold: MakeHold) -> Result<HoldStatus> {
        if hold.selection.hold.is_some() {
            bail!(Invalid, "a hold by query is of a stream, and not of another hold");
        }
        // This points out any mistake in the query before anything is held.
        Reader::open(self.clone(), &hold.selection, false)?;
        let name = hold.name.clone();
        let is_new = self.ask(request::BeginHold(hold))?;
        match self.search(name.clone()) {
            Ok(true) => {}
            Ok(false) if !is_new => {}
            Ok(false) => bail!(Refused, "hold {name} had ended before its search did"),
            Err(error) => {
                if is_new {
                    self.tell(request::AbandonHold(name))?;
                }
                return Err(error);
            }
        }
        self.ask(request::ConfirmHold { name, is_new })
    }

    /// Searches all that a hold has yet to. Returns false if it has gone, or another search has taken over.
    pub(super) fn search(self: &Arc<Self>, name: Name) -> Result<bool> {
        let Unsearched { hold, query, opened } = match self.ask(request::OpenUnsearched(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            other => other?,
        };
        let (hold, search) = (Arc::new(hold.clone()), hold.search.expect("it is by query"));
        let mut reader = Reader::new(self.clone(), opened, query.as_deref(), false)?;
        let mut findings = Findings {
            searched: search.searched..search.searched,
            matching: Ranges::default(),
            missed: Spans::EMPTY,
            ruled_out: Ranges::default(),
            is_last: false,
        };
        // First the window is protected, then what the index leaves of it, and at last what matches.
        if search.searched == 0 {
            self.report(&hold, &mut findings, &reader)?;
            while let Some(lookup) =
                reader.lookup.as_mut().filter(|lookup| lookup.reached < u64::MAX)
                && reader.sieve.ruled_out.0.len() < RUNS_AHEAD_MAX
            {
                lookup.advance(0, &mut reader.sieve.ruled_out)?;
            }
            self.report(&hold, &mut findings, &reader)?;
        }
        let mut report_at = self.driver.clock.now().tick + REPORT_INTERVAL;
        while !findings.is_last {
            match reader.next_item()? {
                None => findings.is_last = true,
                Some(Item::Data(_)) => findings.matching.insert(reader.last_chunk.clone()),
                Some(Item::Gap(gap)) if gap.kind == GapKind::Expired => {
                    findings.missed.add(gap.span())
                }
                Some(_) => {}
            }
            let now = self.driver.clock.now().tick;
            if findings.is_last || now >= report_at {
                // What could not be read may match. Kept, it is named as lost, or read once its device is back.
                findings.matching.extend(std::mem::take(&mut reader.unread).0);
                findings.searched.end = reader.settled().max(findings.searched.end);
                if !self.report(&hold, &mut findings, &reader)? {
                    return Ok(false);
                }
                report_at = now + REPORT_INTERVAL;
            }
        }
        Ok(true)
    }

    fn report(
        &self,
        hold: &Arc<HoldRecord>,
        findings: &mut Findings,
        reader: &Reader,
    ) -> Result<bool> {
        let (hold, matching) = (hold.clone(), std::mem::take(&mut findings.matching));
        let news =
            Findings { matching, ruled_out: reader.sieve.ruled_out.clone(), ..findings.clone() };
        findings.searched.start = findings.searched.end;
        self.ask(request::Narrow { hold, findings: news })
    }
}
