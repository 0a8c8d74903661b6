//! The arguments that select data, shared by `export`, `count`, `replay` and `hold`, and their `--explain`.

use bytesize::ByteSize;
use forebay_engine::{Explanation, Selection, When};
use forebay_service::{Exit, HoldTerms, Request, Result};

use crate::{
    output::{count, print},
    site::Site,
};

#[derive(clap::Args)]
pub struct Terms {
    /// The first time
    #[arg(long, value_name = "TIME")]
    from: Option<When>,
    /// The first time that is left out
    #[arg(long, value_name = "TIME")]
    to: Option<When>,
    /// Only the elements that match this
    #[arg(long = "where", value_name = "QUERY")]
    query: Option<String>,
    /// Do nothing but show how the selection would be searched, and the bytes to read
    #[arg(long)]
    explain: bool,
}

// The data that a command reads. Clap would put a doc comment here into the commands' help.
#[derive(clap::Args)]
pub struct Chosen {
    #[arg(required_unless_present = "hold")]
    stream: Option<String>,
    #[command(flatten)]
    terms: Terms,
    /// Only what this hold keeps
    #[arg(long, value_name = "NAME")]
    hold: Option<String>,
}

impl Terms {
    pub fn wants_explanation(&self) -> bool {
        self.explain
    }

    /// The terms of a hold on these streams.
    pub fn on_streams(&self, streams: Vec<String>) -> HoldTerms {
        HoldTerms::new(streams, self.from, self.to, self.query.clone())
    }
}

impl Chosen {
    pub fn wants_explanation(&self) -> bool {
        self.terms.explain
    }

    pub fn selection(&self) -> Selection {
        let mut selection = Selection::stream("");
        (selection.stream, selection.hold) = (self.stream.clone(), self.hold.clone());
        (selection.from, selection.to) = (self.terms.from, self.terms.to);
        selection.query.clone_from(&self.terms.query);
        selection
    }
}

/// Prints how the selection would be searched and how much would be read.
pub fn explain(site: &Site, selection: Selection) -> Result<Exit> {
    let plan: Explanation = site.ask(Request::Explain(selection))?;
    let list = |keys: &[String]| if keys.is_empty() { "none".into() } else { keys.join(", ") };
    let mut text = plan.query.map_or(String::new(), |query| {
        format!(
            "query     {query}\nindexed   {}\nscanned   {}\n",
            list(&plan.indexed),
            list(&plan.scanned)
        )
    });
    if plan.periods > 0 {
        text += &format!(
            "index     {} of {}, at most {} in each: {}\n",
            count(plan.partitions, "partition"),
            count(plan.periods, "period"),
            plan.partitions_max,
            ByteSize(plan.index_bytes),
        );
    }
    let (to_read, stored) = (ByteSize(plan.bytes_to_read), ByteSize(plan.stored_bytes));
    print(&format!(
        "{text}to read   {} bytes: {to_read} of the {stored} in the window\n",
        to_read.0
    ))?;
    Ok(Exit::Done)
}
