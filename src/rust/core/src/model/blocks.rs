//! Square blocks of a kernel's signal and of its derivatives, computed sixteen entries at a time. Only the lower triangles
//! are sure to be filled.

use super::kernel::{Kernel, Members};
use super::slopes::Entries;
use crate::failure::Outcome;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::watch::Watch;
use faer::Mat;

/// At the coordinates `indices`.
pub fn signal(kernel: &dyn Kernel, indices: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
    let mut block =
        by_bands(indices, 1, |members, pairs| vec![kernel.signals(members, pairs)], watch)?.remove(0);
    indices.iter().enumerate().for_each(|(i, &k)| block[(i, i)] = kernel.signal(k, k));
    Ok(block)
}

/// In each of the kernel's `count` shared parameters, or in none.
pub fn slopes(kernel: &dyn Kernel, indices: &[usize], count: usize, watch: &Watch) -> Outcome<Vec<Mat<f64>>> {
    let slopes = |members: &[Members], pairs: &[[usize; 2]]| {
        let all = kernel.differentiate(&Entries { members, pairs, with_noise: false });
        all.shared.into_iter().map(|own| own.1).collect()
    };
    by_bands(indices, count, slopes, watch)
}

/// `entries` gives those of each of `count` blocks. Its members are runs of rows, and then single columns.
fn by_bands(
    indices: &[usize],
    count: usize,
    entries: impl Fn(&[Members], &[[usize; 2]]) -> Vec<Vec<Lanes>>,
    watch: &Watch,
) -> Outcome<Vec<Mat<f64>>> {
    let n = indices.len();
    let mut blocks = Vec::from_iter((0..count).map(|_| Mat::zeros(n, n)));
    for first in (0..n).step_by(LANES).filter(|_| count > 0) {
        watch.check()?;
        let (runs, columns) = ((n - first).div_ceil(LANES), &indices[first..n.min(first + LANES)]);
        let rows = indices[first..]
            .chunks(LANES)
            .map(|run| std::array::from_fn(|i| run[i.min(run.len() - 1)] as u32));
        let members = Vec::from_iter(rows.chain(columns.iter().map(|&k| [k as u32; LANES])));
        let pairs =
            Vec::from_iter((runs..members.len()).flat_map(|column| (0..runs).map(move |run| [run, column])));
        for (block, values) in blocks.iter_mut().zip(entries(&members, &pairs)) {
            for (j, column) in (first..).zip(values.chunks(runs)) {
                block.col_as_slice_mut(j)[first..].copy_from_slice(&flat(column)[..n - first]);
            }
        }
    }
    Ok(blocks)
}
