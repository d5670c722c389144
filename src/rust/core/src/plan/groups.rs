//! Rows of data that fall into independent groups, each of which sees some coordinates of one matrix.

use crate::interval::Interval;
use std::collections::HashMap;

/// The groups that see the same coordinates.
#[derive(Clone)]
pub struct Block {
    /// In increasing order.
    pub coordinates: Vec<usize>,
    /// Group after group, the row at each coordinate. One without a row is free.
    pub rows: Vec<Option<u32>>,
}

impl Block {
    pub fn groups(&self) -> std::slice::Chunks<'_, Option<u32>> {
        self.rows.chunks(self.coordinates.len())
    }
}

/// The blocks, in the order of their first groups.
pub struct Groups(pub Vec<Block>);

impl Groups {
    /// `places` gives each row's group and coordinate. A group that has a span sees all the coordinates below that, and
    /// any other only those of its rows.
    pub fn new(places: impl Iterator<Item = (usize, usize)>, spans: &[usize]) -> Self {
        let mut members = vec![Vec::new(); spans.len()];
        places.zip(0..).for_each(|((group, coordinate), row)| members[group].push((coordinate, row)));
        let (mut blocks, mut numbers) = (Vec::new(), HashMap::new());
        for (mut members, &span) in members.into_iter().zip(spans).filter(|group| !group.0.is_empty()) {
            members.sort_unstable();
            let (coordinates, rows): (Vec<usize>, Vec<Option<u32>>) = if span > 0 {
                let mut rows = vec![None; span];
                members.into_iter().for_each(|(coordinate, row)| rows[coordinate] = Some(row));
                ((0..span).collect(), rows)
            } else {
                members.into_iter().map(|(coordinate, row)| (coordinate, Some(row))).unzip()
            };
            let number = *numbers.entry(coordinates).or_insert_with_key(|coordinates| {
                blocks.push(Block { coordinates: coordinates.clone(), rows: Vec::new() });
                blocks.len() - 1
            });
            blocks[number].rows.extend(rows);
        }
        Self(blocks)
    }

    /// A group's box, from the lower and upper bounds of all rows.
    pub fn intervals(rows: &[Option<u32>], [lower, upper]: [&[f64]; 2]) -> Vec<Interval> {
        let of_row = |row: u32| Interval::new(lower[row as usize], upper[row as usize]);
        rows.iter().map(|row| row.map_or(Interval::FREE, of_row)).collect()
    }
}
