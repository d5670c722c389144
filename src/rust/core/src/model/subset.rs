//! Some of a kernel's coordinates, as a map of their own.

use super::kernel::{Kernel, Members};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes};
use crate::failure::Outcome;
use crate::numeric::lanes::Lanes;

pub struct Subset<'a> {
    pub whole: &'a dyn Kernel,
    pub indices: &'a [usize],
}

impl Subset<'_> {
    fn named(&self, members: &[Members]) -> Vec<Members> {
        members.iter().map(|member| member.map(|k| self.indices[k as usize] as u32)).collect()
    }
}

impl Kernel for Subset<'_> {
    fn size(&self) -> usize {
        self.indices.len()
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        self.whole.signal(self.indices[i], self.indices[j])
    }

    fn parameters(&self) -> usize {
        self.whole.parameters()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        self.whole.differentiate(&Entries { members: &self.named(entries.members), ..*entries })
    }

    fn noise(&self, k: usize) -> f64 {
        self.whole.noise(self.indices[k])
    }

    fn fill(&self, members: &[Members], triangle: &mut [Lanes]) {
        self.whole.fill(&self.named(members), triangle)
    }

    fn signals(&self, members: &[Members], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        self.whole.signals(&self.named(members), pairs)
    }

    fn rounding(&self) -> f64 {
        self.whole.rounding()
    }

    fn is_semidefinite(&self) -> Outcome<bool> {
        self.whole.is_semidefinite()
    }

    fn sites(&self) -> Option<Sites> {
        let select = |axis: &Vec<f64>| self.indices.iter().map(|&k| axis[k]).collect();
        self.whole.sites().map(|sites| Sites { axes: sites.axes.iter().map(select).collect() })
    }

    fn screens(&self) -> bool {
        self.whole.screens()
    }

    fn repeats(&self, i: usize, j: usize) -> bool {
        self.whole.repeats(self.indices[i], self.indices[j])
    }
}
