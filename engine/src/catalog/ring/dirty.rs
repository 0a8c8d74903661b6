//! Tracks which pages of a device's slot table the next checkpoint must write.

use std::ops::Range;

/// One bit for each page, set while the page differs from its copy on the device.
#[derive(Default)]
pub(super) struct DirtyPages(Vec<u64>);

impl DirtyPages {
    pub fn new(pages: usize) -> Self {
        Self(vec![0; pages.div_ceil(64)])
    }

    pub fn insert(&mut self, page: u32) {
        self.0[page as usize / 64] |= 1 << (page % 64);
    }

    /// Clears a page's bit, and returns whether it was set.
    fn remove(&mut self, page: u32) -> bool {
        let Some(word) = self.0.get_mut(page as usize / 64) else { return false };
        let bit = 1 << (page % 64);
        std::mem::replace(word, *word & !bit) & bit != 0
    }

    /// Clears and returns the first run of up to `most` consecutive dirty pages at or after `from`.
    pub fn take_run(&mut self, from: u32, most: u32) -> Option<Range<u32>> {
        let first_word = from as usize / 64;
        let bits =
            |word: usize| self.0[word] & (!0 << if word == first_word { from % 64 } else { 0 });
        let word = (first_word..self.0.len()).find(|&word| bits(word) != 0)?;
        let start = word as u32 * 64 + bits(word).trailing_zeros();
        let len = (start..start + most).take_while(|&page| self.remove(page)).count();
        Some(start..start + len as u32)
    }
}
