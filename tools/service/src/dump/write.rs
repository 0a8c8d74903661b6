//! Writes a dump's files. A hold is released only once everything that it keeps is in a durable file.

use std::path::Path;

use forebay_engine::{Gap, GapKind, HoldStatus, Selection};

use super::{folder::Folder, manifest::Part};
use crate::{
    Dump, DumpState, DumpedFile, Exported, Progress, Result, Service, export_name, export_to,
};

impl Service {
    /// Writes what the dump's holds have now, and ends the dump if that is all of it. After a failure
    /// the dump is waiting again, with the reason saved in its folder if that can still be written.
    pub(crate) fn write_dump(&self, mut dump: Dump, folder: &Path) -> Result<Dump> {
        let folder = self.folder(folder);
        let written =
            self.write_files(&mut dump, &folder).and_then(|()| self.conclude(&mut dump, &folder));
        if let Err(failure) = &written {
            (dump.state, dump.error) = (DumpState::Waiting, Some(failure.to_string()));
            folder.discard_partial();
            let _ = folder.save(&dump);
        }
        written.map(|()| dump)
    }

    /// The names of the dump's holds that still exist, each with the part that it keeps.
    fn holds_of(&self, dump: &Dump) -> Result<Vec<(String, Part)>> {
        let with_part =
            |hold: HoldStatus| dump.part_of(&hold).map(|part| (hold.name, part.clone()));
        Ok(self.find_holds(&dump.name)?.into_iter().filter_map(with_part).collect())
    }

    fn write_files(&self, dump: &mut Dump, folder: &Folder<'_>) -> Result<()> {
        for (hold, part) in self.holds_of(dump)? {
            if dump.finished_file(&part).is_none() {
                (dump.state, dump.error) = (DumpState::Writing, None);
                dump.files.retain(|file| !file.is_of(&part));
                folder.save(dump)?;
                dump.files.push(self.write_file(&hold, part, folder)?);
            }
        }
        Ok(())
    }

    fn write_file(&self, hold: &str, part: Part, folder: &Folder<'_>) -> Result<DumpedFile> {
        let reader = self.reader(&Selection::hold(hold))?;
        let (format, mut partial) = (reader.format(), folder.create_partial()?);
        let mut gaps = GapList(Vec::new());
        let Exported { elements, bytes, is_unfinished: unfinished, .. } =
            export_to(reader, &mut *partial, &mut gaps)?;
        let file = export_name(&part.stream, format);
        let sha256 = folder.keep_partial(partial, &file)?;
        Ok(DumpedFile { file, part, format, unfinished, elements, bytes, sha256, gaps: gaps.0 })
    }

    /// Saves the dump's new state. Unless a window is still open, releases the holds and publishes the manifest.
    fn conclude(&self, dump: &mut Dump, folder: &Folder<'_>) -> Result<()> {
        // The holds are looked up again, since one may have been released while files were written.
        let holds = self.holds_of(dump)?;
        let is_waiting = holds.iter().any(|(_, part)| dump.finished_file(part).is_none());
        let unwritten = dump.parts.iter().find(|part| dump.finished_file(part).is_none());
        (dump.state, dump.error) = match unwritten {
            None => (DumpState::Done, None),
            Some(_) if is_waiting => (DumpState::Waiting, None),
            Some(Part { stream, .. }) => (
                DumpState::Failed,
                Some(format!(
                    "the hold on {stream} was released before all of it had been written"
                )),
            ),
        };
        dump.written_bytes = dump.file_bytes();
        folder.save(dump)?;
        if is_waiting {
            return Ok(());
        }
        // Lost data may return with its device, so a hold that has any is left for its owner to release.
        let is_saved = |(_, part): &&(String, Part)| {
            let file = dump.finished_file(part);
            file.is_some_and(|file| file.gaps.iter().all(|gap| gap.kind != GapKind::Lost))
        };
        holds.iter().filter(is_saved).try_for_each(|(hold, _)| self.release_exactly(hold))?;
        folder.publish_manifest()
    }
}

/// Collects an export's gaps for the manifest.
struct GapList(Vec<Gap>);

impl Progress for GapList {
    fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
        true
    }

    fn gap(&mut self, gap: Gap) {
        self.0.push(gap);
    }
}
