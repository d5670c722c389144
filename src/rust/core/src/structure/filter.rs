//! Specs as recursions, in O(N), by the Kalman filter of their hidden states.
//! After an interrupt a recursion comes back short, so the caller must check the watch before using it.

use super::recursion::{Ranked, Recursion, Step};
use crate::model::state_space::{Hidden, StateSpace};
use crate::numeric::pivot::significant;
use crate::numeric::small::*;
use crate::watch::Watch;
use faer::fx128;
use std::array::from_fn;

/// The recursion of the first `n` steps of a state-space form.
pub fn filtered(form: &StateSpace, n: usize, watch: &Watch) -> Option<Ranked> {
    if form.rank < 2 {
        filter(form, n, watch).map(Ranked::One)
    } else {
        filter(form, n, watch).map(Ranked::Two)
    }
}

/// The recursion's state is the prediction of the hidden one, and `root` times its transpose is the covariance about
/// that. The update of the covariance itself would lose every digit when the noise is small.
fn filter<const R: usize>(form: &StateSpace, n: usize, watch: &Watch) -> Option<Recursion<R>> {
    const { at_most_two(R) };
    let mut root: Square<R> = resized_square(form.start);
    let steps = (0..n).take_while(|_| watch.check().is_ok()).map(|k| {
        let Hidden { loading, noise, transition, input, shock } = (form.step)(k);
        let (h, input): (Vector<R>, Vector<R>) = (resized(&loading), resized(&input));
        let (transition, shock): (Square<R>, Square<R>) = (resized_square(transition), resized_square(shock));
        let seen = apply(transpose(root), h);
        let (gain, signal) = (apply(root, seen), dot(seen, seen));
        let variance = signal + noise;
        let others = |i: usize| (0..R).filter(|&j| j != i).map(|j| h[j] * gain[j]).sum::<f64>();
        let keep =
            from_fn(|i| from_fn(|j| if i == j { noise + others(i) } else { -gain[i] * h[j] } / variance));
        if signal > 0.0 {
            let [a, b] = resized::<2>(&scaled(seen, signal.sqrt().recip()));
            let left = (noise / variance).sqrt();
            root = product(root, resized_square([[a * left, -b], [b * left, a]]));
        }
        root = widened(product(transition, root), shock);
        let g = plus(input, 1.0, apply(transition, gain.map(|x| x / variance)));
        Step { c: h, f: product(transition, keep), g, sd: variance.sqrt() }
    });
    Recursion::chain(steps.collect())
}

/// A root of `root root' + shock`.
fn widened<const R: usize>(root: Square<R>, shock: Square<R>) -> Square<R> {
    const { at_most_two(R) };
    let ([[a, b], [c, d]], [[first, cross], [_, second]]) = (resized_square(root), resized_square(shock));
    let length = a * a + b * b + first;
    if first.max(second) <= 0.0 {
        return root;
    }
    if length <= 0.0 {
        return resized_square([[0.0; 2], [0.0, (c * c + d * d + second).sqrt()]]);
    }
    let top = [a, b, first.sqrt()];
    let bottom = [c, d, if first > 0.0 { cross / top[2] } else { 0.0 }];
    let slope = dot(top, bottom) / length;
    let rest = plus(bottom, -slope, top);
    let spread = (dot(rest, rest) + (second - bottom[2] * bottom[2]).max(0.0)).sqrt();
    resized_square([[length.sqrt(), 0.0], [slope * length.sqrt(), spread]])
}

/// A covariance with R diagonals on each side of the main one. The state is the last R innovations.
pub fn banded<const R: usize>(
    n: usize,
    entry: impl Fn(usize, usize) -> f64,
    watch: &Watch,
) -> Option<Recursion<R>> {
    const { at_most_two(R) };
    // Pivots are kept in twice the precision, since a late one can be the small remainder of all before it.
    let (mut variances, mut before) = ([fx128::from(1.0); 2], fx128::ZERO);
    let steps = (0..n).take_while(|_| watch.check().is_ok()).map(|k| {
        let own = entry(k, k);
        let (mut near, mut left) = (fx128::from(if k > 0 { entry(k, k - 1) } else { 0.0 }), fx128::from(own));
        let mut c = [0.0; 2];
        if R > 1 && k > 1 {
            let far = fx128::from(entry(k, k - 2));
            let slope = far / variances[1];
            (near, left, c[1]) = (near - far * before, left - far * slope, slope.0);
        }
        before = near / variances[0];
        (variances, c[0]) = ([left - near * before, variances[0]], before.0);
        let sd = significant(variances[0], own).sqrt();
        Step { c, f: [scaled(c, -1.0), [1.0, 0.0]], g: [1.0, 0.0], sd }.resized()
    });
    Recursion::chain(steps.collect())
}
