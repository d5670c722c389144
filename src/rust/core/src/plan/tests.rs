//! The recipes that are chosen, and whole plans against direct integration.

use super::{Plan, Recipe, Subject};
use crate::condition::pattern::pattern;
use crate::estimate::{Estimate, Family, Job, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::tests::{boxes, by_quadrature, dense_copy, kernel, matern, small_matrices};
use crate::methods::Conditioning;
use crate::model::{Matrix, Role};
use crate::numeric::random::Random;
use crate::watch::Watch;

fn with_recipe<T>(
    (matrix, role): (&Matrix, Role),
    intervals: &[Interval],
    (wanted, settings): (Wanted, Settings),
    then: impl FnOnce(Subject, Recipe, &Job) -> Outcome<T>,
) -> Outcome<T> {
    let job = &Job { wanted, settings, watch: &Watch::default() };
    let structure = &Subject::analyse(matrix, role, &settings, job.watch)?;
    let subject = Subject { matrix, role, structure, noise: &[] };
    then(subject, Recipe::choose(subject, pattern(intervals.iter().copied(), wanted.terms), false, job)?, job)
}

fn solve(
    matrix: &Matrix,
    role: Role,
    intervals: &[Interval],
    family: Option<Family>,
    wanted: Wanted,
) -> Estimate {
    let solve =
        |subject: Subject, recipe, job: &Job| Plan::new(subject, recipe, job)?.solve(subject, intervals, job);
    with_recipe((matrix, role), intervals, (wanted, Settings { family, ..Settings::default() }), solve)
        .unwrap()
}

/// The first part's candidates for a box in which the first `observed` values are observed.
fn recipe(
    matrix: &Matrix,
    observed: usize,
    wanted: Wanted,
    settings: Settings,
) -> Outcome<Vec<(&'static str, Conditioning)>> {
    let intervals = Vec::from_iter((0..matrix.size()).map(|k| Interval::new(0.0, f64::from(k >= observed))));
    with_recipe((matrix, Role::Covariance), &intervals, (wanted, settings), |_, recipe, _| {
        Ok(recipe.parts[0].iter().map(|own| (own.method.path(), own.offer.conditioning)).collect())
    })
}

fn paths(matrix: &Matrix, wanted: Wanted) -> Vec<&'static str> {
    recipe(matrix, 0, wanted, Settings::default()).unwrap().into_iter().map(|own| own.0).collect()
}

fn grid(side: usize) -> Vec<f64> {
    (0..2 * side * side).map(|i| if i < side * side { i % side } else { i / side - side } as f64).collect()
}

#[test]
fn the_recipe_follows_the_structure_and_the_question() {
    let (line, ones, plain) = (Vec::from_iter((0..50).map(f64::from)), [1.0; 50], Wanted::default());
    let chain = matern(&[50.0], &line, &[3.0, 0.5, 1.0, 0.0]);
    assert_eq!(paths(&chain, plain), ["Markov", "general", "state", "dense", "map"]);
    assert_eq!(paths(&chain, Wanted { draws: 1, ..plain }), ["general", "dense", "state", "map"]);
    assert_eq!(paths(&matern(&[50.0], &line, &[3.0, 0.5, 1.0, 0.1]), plain)[0], "general");
    let factor = kernel("factor", &[("diag", &ones), ("loadings", &ones)]);
    assert_eq!(paths(&factor, plain), ["factor", "general", "dense"]);
    let diagonal = kernel("tridiagonal", &[("n", &[50.0]), ("diag", &ones), ("off", &[0.0])]);
    assert_eq!(paths(&diagonal, plain)[0], "independent");
    let oblique = [1.0, 0.7, 0.9, 0.7, 1.0, 0.94, 0.9, 0.94, 1.0];
    assert_eq!(paths(&Matrix::dense(3, &oblique), plain)[0], "general");
    assert_eq!(paths(&matern(&[4.0], &line[..4], &[300.0, 1.5, 1.0, 0.0]), plain)[0], "polytope");
}

#[test]
fn a_series_of_higher_rank_takes_its_state_unless_the_dense_path_is_exact() {
    let series = kernel("arma", &[("n", &[500.0]), ("ar", &[0.5, 0.2, 0.1]), ("variance", &[1.0])]);
    let first = |observed, wanted| recipe(&series, observed, wanted, Settings::default()).unwrap()[0].0;
    let plain = Wanted::default();
    assert_eq!(
        [0, 250, 497, 500].map(|observed| first(observed, plain)),
        ["state", "state", "dense", "state"]
    );
    assert_eq!(first(0, Wanted { moments: true, covariance: true, ..plain }), "dense");
}

#[test]
fn three_factors_fall_back_on_sampling_the_factors() {
    let loadings = Vec::from_iter((0..150).map(|k| f64::from(k * k).cos()));
    let model = kernel("factor", &[("diag", &[1.0; 50]), ("loadings", &loadings)]);
    assert_eq!(paths(&model, Wanted::default()), ["factor", "sampled factors", "dense"]);
}

#[test]
fn a_map_is_dense_while_it_is_small_or_mostly_observed() {
    let (small, large, parameters) = (grid(20), grid(45), [3.0, 0.5, 1.0, 0.1]);
    let (small, large) = (matern(&[400.0], &small, &parameters), matern(&[2025.0], &large, &parameters));
    let first = |matrix, observed, neighbours| {
        recipe(matrix, observed, Wanted::default(), Settings { neighbours, ..Settings::default() }).unwrap()
            [0]
    };
    assert_eq!(first(&small, 0, None), ("dense", Conditioning::Covariance));
    assert_eq!(first(&small, 0, Some(10)), ("map", Conditioning::None));
    assert_eq!(first(&large, 0, None).0, "map");
    assert_eq!(first(&large, 1900, None).0, "dense");
}

#[test]
fn observed_values_are_conditioned_on_along_a_recursion_of_rank_two() {
    let series = kernel("arma", &[("n", &[30.0]), ("ar", &[0.5, 0.2]), ("variance", &[1.0])]);
    let first = |observed| recipe(&series, observed, Wanted::default(), Settings::default()).unwrap()[0];
    assert_eq!([first(0), first(3)], [("general", Conditioning::None), ("general", Conditioning::Chain)]);
}

#[test]
fn a_named_method_is_refused_by_the_recipe_with_its_reason() {
    let (sites, named) = (grid(5), |family| Settings { family: Some(family), ..Settings::default() });
    let refusal =
        recipe(&matern(&[25.0], &sites, &[3.0, 0.5, 1.0, 0.0]), 0, Wanted::default(), named(Family::Sweep));
    assert_eq!(refusal, Err(Failure::Unsupported("the matrix has no structure of rank 1 or 2")));
    let series = kernel("arma", &[("n", &[30.0]), ("ar", &[0.5]), ("variance", &[1.0])]);
    assert!(recipe(&series, 0, Wanted::default(), named(Family::Hierarchical)).is_ok());
    assert!(recipe(&series, 0, Wanted { moments: true, ..Wanted::default() }, named(Family::Hierarchical))
        .is_err());
}

#[test]
fn plans_with_observed_values_match_quadrature_within_their_errors() {
    for seed in 0..3 {
        let mut intervals = boxes(seed, 4);
        intervals[1] = Interval::new(0.3, 0.3);
        small_matrices(seed, |kind, matrix, role| {
            let truth = by_quadrature(matrix, role, &intervals);
            for (family, room, most) in [(Family::Sweep, 1.0, 1e-7), (Family::MonteCarlo, 2.0, 1e-3)] {
                let got = solve(
                    matrix,
                    role,
                    &intervals,
                    Some(family),
                    Wanted { moments: true, ..Wanted::default() },
                );
                assert!(got.error < most);
                truth.assert_covered(&got, room, &format!("seed {seed}, {kind}, {role:?}, {family:?}"));
            }
        });
    }
}

#[test]
fn an_orthant_keeps_ten_digits_up_to_perfect_correlation() {
    for gap in [0.5, 1e-2, 1e-3, 1e-5, 1e-8, 1e-10] {
        for rho in [1.0 - gap, gap - 1.0] {
            let (values, above) = ([1.0, rho, rho, 1.0], [Interval::new(0.0, f64::INFINITY); 2]);
            let got = solve(&Matrix::dense(2, &values), Role::Covariance, &above, None, Wanted::default());
            let truth = (f64::acos(-rho) / std::f64::consts::TAU).ln();
            assert!(
                (got.log_probability - truth).abs() <= got.error && got.error < 1e-10 * truth.abs().max(1.0),
                "{rho}"
            );
        }
    }
}

#[test]
fn a_dense_matrix_is_recognised_and_agrees_with_its_spec() {
    let mut random = Random::new(1, 0);
    let values: Vec<f64> = (0..60).map(|_| random.uniform()).collect();
    let (sites, diag): (Vec<f64>, Vec<f64>) =
        (0..30).map(|k| (((7 * k) % 30) as f64 + 0.5 * values[k], 0.3 + values[k])).unzip();
    let intervals = [Interval::new(-1.0, 2.0); 30];
    for (spec, path) in [
        (matern(&[30.0], &sites, &[3.0, 0.5, 1.0, 0.0]), "Markov"),
        (matern(&[30.0], &sites, &[3.0, 0.5, 1.0, 0.3]), "general"),
        (matern(&[30.0], &sites, &[1.0, 1.5, 1.0, 0.3]), "general"),
        (kernel("factor", &[("diag", &diag), ("loadings", &values)]), "factor"),
    ] {
        let block = dense_copy(&spec);
        // Asking for draws sends the spec down the general path.
        let general =
            solve(&spec, Role::Covariance, &intervals, None, Wanted { draws: 1, ..Wanted::default() });
        let found =
            solve(&Matrix::Dense(block.as_ref()), Role::Covariance, &intervals, None, Wanted::default());
        assert_eq!(found.path, path);
        assert!(
            (found.log_probability - general.log_probability).abs() <= found.error + general.error,
            "{path}"
        );
    }
}
