//! The runs through which a pool's state has come, by which a disk from a diverged copy is recognised.
//!
//! A copy of a pool has the original's identity, and goes on to use the same generations and element numbers
//! for other data. So each run of the engine draws a random token, and every state lists the tokens of the
//! runs before it. A disk belongs if the last run that wrote data to it is on that list.
//!
//! A run writes no chunk and no commit block until its second checkpoint has ended. So a run that a crash
//! ended during its first checkpoint has left nothing else, and the other disks need not know of it.

use super::{DeviceId, Member, Role, codec::fields};

/// How many runs are remembered, besides those that a member's disk may still be in.
const RECENT_RUNS: usize = 32;
/// A crash can leave one disk this many checkpoints ahead of the others.
const AHEAD_MAX: u64 = 1;

/// The random number that names one run of the engine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RunToken {
    pub number: u64,
}

fields!(RunToken { number });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RunRecord {
    token: RunToken,
    /// The generations of its first checkpoint and of its last.
    first: u64,
    last: u64,
}

fields!(RunRecord { token, first, last });

/// How a disk's own state is related to the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kinship {
    /// The disk was last written in this run of the pool's own past.
    Ancestor(RunToken),
    /// One of the states is older than the other's lineage, so there is no telling.
    Unknown,
    /// The disk has been written in a run that the pool never had.
    Diverged,
}

/// Empty in a state that release 0.1.0 has written, and in a new device's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lineage {
    /// The generation of the first checkpoint that had this lineage.
    since: u64,
    /// Oldest first.
    runs: Vec<RunRecord>,
    /// For each member, the run that its disk was in when it was last opened. That run is never forgotten.
    anchors: Vec<RunToken>,
}

fields!(Lineage { since, runs, anchors });

impl Lineage {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Judges a disk whose own latest state has the lineage `own` and the generation `generation`.
    pub fn kinship(&self, own: &Self, generation: u64) -> Kinship {
        if self.is_empty() {
            return Kinship::Unknown;
        }
        for run in own.runs.iter().rev() {
            match self.runs.iter().find(|known| known.token == run.token) {
                Some(known) if run.last <= known.last.saturating_add(AHEAD_MAX) => {
                    return Kinship::Ancestor(run.token);
                }
                None if run.last < self.since => return Kinship::Unknown,
                None if run.first == run.last => {}
                _ => return Kinship::Diverged,
            }
        }
        // The disk was last written by a release that keeps no lineage.
        let written = if own.is_empty() { generation } else { own.since.saturating_sub(1) };
        match written <= self.since.saturating_add(AHEAD_MAX) {
            true => Kinship::Unknown,
            false => Kinship::Diverged,
        }
    }

    /// Records what has been found on a member's disk, so that it is still recognised after a long absence.
    pub fn anchor(&mut self, device: DeviceId, kinship: Kinship) {
        if let Kinship::Ancestor(token) = kinship {
            self.anchors.resize(self.anchors.len().max(device.index() + 1), RunToken::default());
            self.anchors[device.index()] = token;
        }
    }

    /// Adds a run whose first checkpoint will have the generation `first`, and forgets runs that are not needed.
    pub fn begin_run(&mut self, token: RunToken, first: u64, members: &[Member]) {
        if self.is_empty() {
            self.since = first;
        }
        let (old, anchors) = (self.runs.len().saturating_sub(RECENT_RUNS - 1), &self.anchors);
        let is_needed = |run: &RunRecord| {
            members.iter().enumerate().any(|(at, member)| {
                let was_written = (run.first..=run.last).contains(&member.generation);
                member.role != Role::Removed && (was_written || anchors.get(at) == Some(&run.token))
            })
        };
        self.runs.extract_if(..old, |run| !is_needed(run)).for_each(drop);
        self.runs.push(RunRecord { token, first, last: first });
    }

    /// Extends the present run to a checkpoint that is beginning.
    pub fn reach(&mut self, generation: u64) {
        self.runs.last_mut().into_iter().for_each(|run| run.last = generation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A state of a pool with two members.
    #[derive(Clone, Default)]
    struct Copy {
        lineage: Lineage,
        generation: u64,
        members: [Member; 2],
    }

    impl Copy {
        /// The state after a run of so many checkpoints on the first `present` members.
        fn run(mut self, number: u64, checkpoints: u64, present: usize) -> Self {
            self.lineage.begin_run(RunToken { number }, self.generation + 1, &self.members);
            self.go_on(checkpoints, present)
        }

        fn go_on(mut self, checkpoints: u64, present: usize) -> Self {
            self.generation += checkpoints;
            self.lineage.reach(self.generation);
            self.members[..present]
                .iter_mut()
                .for_each(|member| member.generation = self.generation);
            self
        }

        fn judge(&self, disk: &Self) -> Kinship {
            self.lineage.kinship(&disk.lineage, disk.generation)
        }
    }

    fn ancestor(number: u64) -> Kinship {
        Kinship::Ancestor(RunToken { number })
    }

    #[test]
    fn copies_that_have_each_had_a_run_are_diverged_whichever_ran_longer() {
        let fork = Copy::default().run(1, 5, 2);
        for checkpoints in [2, 3, 9] {
            let (one, other) = (fork.clone().run(2, 3, 2), fork.clone().run(3, checkpoints, 2));
            assert_eq!([one.judge(&other), other.judge(&one)], [Kinship::Diverged; 2]);
            assert_eq!(one.judge(&fork), ancestor(1));
        }
    }

    #[test]
    fn the_original_of_a_copy_that_was_made_while_it_ran_is_diverged_once_it_is_two_checkpoints_on()
    {
        let fork = Copy::default().run(1, 5, 2);
        let copy = fork.clone().run(2, 9, 2);
        assert_eq!(copy.judge(&fork.clone().go_on(1, 2)), ancestor(1));
        assert_eq!(copy.judge(&fork.go_on(2, 2)), Kinship::Diverged);
    }

    #[test]
    fn runs_that_ended_in_their_first_checkpoint_do_not_count() {
        let fork = Copy::default().run(1, 5, 2);
        let disk = fork.clone().run(2, 1, 2).run(3, 1, 2);
        assert_eq!(fork.run(4, 9, 1).judge(&disk), ancestor(1));
    }

    #[test]
    fn a_disk_is_recognised_after_a_thousand_runs_without_it_and_the_list_stays_short() {
        let disk = Copy::default().run(1, 2, 2).run(2, 2, 2);
        let pool = (3..1000).fold(disk.clone(), |pool, number| pool.run(number, 2, 1));
        assert_eq!(pool.judge(&disk), ancestor(2));
        assert_eq!(pool.lineage.runs.len(), 33);
    }

    #[test]
    fn a_disk_that_is_present_and_takes_no_writes_is_recognised_for_as_long() {
        let disk = Copy::default().run(1, 2, 2);
        let pool = (2..100).fold(disk.clone(), |mut pool, number| {
            pool.lineage.anchor(DeviceId(1), pool.judge(&disk));
            pool.run(number, 2, 2)
        });
        assert_eq!(pool.judge(&disk), ancestor(1));
    }

    #[test]
    fn a_disk_from_the_first_release_is_accepted_unless_that_went_on_after_the_upgrade() {
        let released = |generation| Copy { generation, ..Copy::default() };
        let pool = released(10).run(1, 20, 1);
        assert_eq!(pool.judge(&released(10)), Kinship::Unknown);
        assert_eq!(pool.judge(&released(15)), Kinship::Diverged);
        assert_eq!(released(40).judge(&pool), Kinship::Unknown);
    }
}
