//! Chooses which methods answer a problem, and in what order.

use crate::condition::pattern::Class;
use crate::estimate::{Family, Job, Sampling, Settings};
use crate::failure::{Failure, Outcome};
use crate::methods::{Case, Law, Method, Offer, METHODS, OTHER_QUESTION};
use crate::model::{Matrix, Role};
use crate::structure::parts::{Part, Structure};
use crate::tolerance::BY_RANK;
use crate::watch::Watch;

/// A matrix with what was found in it.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub structure: &'a Structure,
    /// As `Law::noise`.
    pub noise: &'a [f64],
}

impl<'a> Subject<'a> {
    /// The structure of the user's matrix, which is checked on the way.
    pub fn analyse(matrix: &Matrix, role: Role, settings: &Settings, watch: &Watch) -> Outcome<Structure> {
        matrix.validate(role, watch)?;
        Self::search(matrix, role, settings, watch)?.verify(matrix, role, watch)
    }

    /// Forced Monte Carlo ignores blocks and recursions, so that it can be tested on them.
    pub fn search(matrix: &Matrix, role: Role, settings: &Settings, watch: &Watch) -> Outcome<Structure> {
        let structure = Structure::of(matrix, role, settings.tolerance(BY_RANK[0]), watch)?;
        Ok(if settings.family == Some(Family::MonteCarlo) { structure.into_one_part() } else { structure })
    }

    /// Of every coordinate, before any truncation.
    pub fn sds(&self, watch: &Watch) -> Outcome<Vec<f64>> {
        let mut variances: Vec<f64> = (0..self.matrix.size()).map(|k| self.matrix.entry(k, k)).collect();
        for part in self.structure.parts.iter().filter(|_| self.role == Role::Precision) {
            let own = match &part.exact {
                Some(exact) => crate::either_rank!(&exact.recursion, r => r.variances()),
                None => self.law(part).factored(watch)?.variances(watch)?,
            };
            part.indices.iter().zip(own).for_each(|(&k, variance)| variances[k] = variance);
        }
        Ok(variances.into_iter().map(f64::sqrt).collect())
    }

    pub fn law(&self, part: &'a Part) -> Law<'a> {
        Law { matrix: self.matrix, role: self.role, part, noise: self.noise }
    }
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub method: &'static dyn Method,
    pub offer: Offer,
}

/// It follows from the structure, the box's pattern, the question and the settings.
#[derive(Clone)]
pub struct Recipe {
    /// The pattern that it was chosen for, and the same with each repeat folded into its source.
    pub pattern: Vec<Class>,
    pub folded: Vec<Class>,
    /// For each part of the structure, the methods in order. A later one runs if the earlier ones decline, or if it may
    /// improve on their result.
    pub parts: Vec<Vec<Candidate>>,
}

impl Recipe {
    /// `is_conditioned` says that the subject is what conditioning left of another.
    pub fn choose(subject: Subject, pattern: Vec<Class>, is_conditioned: bool, job: &Job) -> Outcome<Self> {
        let mut folded = pattern.clone();
        for (at, of) in subject.structure.aliases.iter().filter_map(|alias| Some((alias.at, alias.of?))) {
            folded[of] = folded[of].min(pattern[at]);
        }
        let parts = subject.structure.parts.iter().map(|part| {
            let mut counts = [0; 3];
            part.indices.iter().for_each(|&k| counts[folded[k] as usize] += 1);
            let ([observed, bounded, free], Job { wanted, settings, .. }) = (counts, *job);
            candidates(&Case {
                law: subject.law(part),
                observed,
                bounded,
                free,
                is_conditioned,
                wanted,
                settings,
            })
        });
        Ok(Self { parts: parts.collect::<Outcome<_>>()?, pattern, folded })
    }

    /// Whether Monte Carlo is the first candidate for some part.
    pub fn samples(&self) -> bool {
        self.parts.iter().any(|candidates| candidates[0].method.family() == Family::MonteCarlo)
    }

    /// What draws would have to do with the first candidates' results.
    pub fn samplings(&self) -> impl Iterator<Item = Sampling> + '_ {
        self.parts.iter().map(|candidates| candidates[0].offer.sampling)
    }

    /// The cost of the first candidates.
    pub fn seconds(&self) -> f64 {
        self.parts.iter().map(|candidates| candidates[0].offer.seconds).sum()
    }
}

/// The most exact family first, and within it the cheapest offer.
fn candidates(case: &Case) -> Outcome<Vec<Candidate>> {
    let allowed =
        |family: Family| case.settings.family.map_or(family != Family::Hierarchical, |named| named == family);
    let (mut found, mut refusal) = (Vec::new(), Failure::Unsupported("no method takes it"));
    for &method in METHODS.iter().filter(|method| allowed(method.family())) {
        match method.offer(case) {
            Ok(offer) => found.push(Candidate { method, offer }),
            Err(failure) if failure == OTHER_QUESTION => {}
            // A limit that was passed says more than a method that does not apply.
            Err(Failure::Unsupported(_)) if !matches!(refusal, Failure::Unsupported(_)) => {}
            Err(failure) => refusal = failure,
        }
    }
    found.sort_by(|a, b| {
        a.method.family().cmp(&b.method.family()).then(a.offer.seconds.total_cmp(&b.offer.seconds))
    });
    if found.is_empty() {
        return Err(refusal);
    }
    Ok(found)
}
