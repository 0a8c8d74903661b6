//! Formats rows of text as aligned columns.

use std::fmt;

pub struct Table {
    /// Which columns hold numbers, and so are set to the right.
    is_right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` is a column of numbers.
    pub fn new(headings: &[&str]) -> Self {
        let is_right = headings.iter().map(|heading| heading.starts_with('>')).collect();
        Self {
            is_right,
            rows: vec![
                headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect(),
            ],
        }
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        assert_eq!(cells.len(), self.is_right.len());
        self.rows.push(cells.iter().map(ToString::to_string).collect());
    }
}

/// A blank line and then the table, or nothing if it has no rows. A first column with nothing in it is left out.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.len() == 1 {
            return Ok(());
        }
        let width = |column: usize| {
            self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        };
        let widths: Vec<_> = (0..self.is_right.len()).map(width).collect();
        let skipped = usize::from(self.rows[1..].iter().all(|row| row[0].is_empty()));
        writeln!(f)?;
        for row in &self.rows {
            let cells =
                row.iter().zip(&widths).zip(&self.is_right).map(|((cell, &width), is_right)| {
                    match is_right {
                        true => format!("{cell:>width$}"),
                        false => format!("{cell:<width$}"),
                    }
                });
            writeln!(f, "{}", cells.skip(skipped).collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}
