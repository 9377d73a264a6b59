//! Random choices, each from a stream of its own, so that adding one changes no other.

use fastrand::Rng;
use std::collections::BTreeSet;

/// One of the values, by their weights. `rng` is the stream of the choice called `name`.
macro_rules! choose {
    ($seed:expr, $name:literal, $(|$rng:ident|)? $($weight:literal => $value:expr),+ $(,)?) => {{
        let mut stream = $seed.stream($name);
        let (draw, mut sum) = (stream.u32(..0 $(+ $weight)+), 0);
        $(let $rng = &mut stream;)?
        $(if { sum += $weight; draw < sum } { $value } else)+ { unreachable!() }
    }};
}

#[derive(Clone, Copy, Debug)]
pub struct Seed(pub u64);

impl Seed {
    /// The seed of one of several alike things.
    pub fn part(self, name: &str, index: usize) -> Self {
        let mix = |seed: u64, word: u64| Rng::with_seed(seed ^ word).u64(..);
        Self(name.bytes().map(u64::from).chain([index as u64]).fold(mix(self.0, 0), mix))
    }

    pub fn stream(self, name: &str) -> Rng {
        Rng::with_seed(self.part(name, 0).0)
    }
}

/// The `count` seeds of the first thousand whose scenes have the most pairs of traits between them.
///
/// `describe` gives the traits of each actor in a seed's scene, and roughly what the scene costs.
pub fn covering(count: usize, describe: impl Fn(Seed) -> (Vec<Vec<String>>, usize)) -> Vec<u64> {
    let (mut names, mut candidates) = (Vec::new(), Vec::new());
    for seed in 0..1000 {
        let ((actors, cost), mut pairs) = (describe(Seed(seed)), BTreeSet::new());
        for traits in actors.into_iter().collect::<BTreeSet<_>>() {
            let number = |name| match names.iter().position(|known| *known == name) {
                Some(number) => number,
                None => {
                    names.push(name);
                    names.len() - 1
                }
            };
            let traits: Vec<usize> = traits.into_iter().map(number).collect();
            pairs.extend(
                traits
                    .iter()
                    .flat_map(|one| traits.iter().map(move |other| (*one, *other)))
                    .filter(|(one, other)| one < other),
            );
        }
        candidates.push((seed, pairs.into_iter().collect::<Vec<_>>(), cost));
    }
    let mut is_covered = vec![vec![false; names.len()]; names.len()];
    let mut chosen = Vec::new();
    for _ in 0..count {
        let gain = |pairs: &[(usize, usize)]| {
            pairs.iter().filter(|(one, other)| !is_covered[*one][*other]).count()
        };
        let unchosen = candidates.iter().filter(|(seed, ..)| !chosen.contains(seed));
        let (seed, pairs, _) =
            unchosen.max_by_key(|(_, pairs, cost)| 1_000_000 * gain(pairs) / cost).unwrap();
        for (one, other) in pairs {
            is_covered[*one][*other] = true;
        }
        chosen.push(*seed);
    }
    chosen
}

/// The name of an enum's variant, without its fields.
pub fn variant(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").split(['(', ' ']).next().unwrap_or_default().into()
}
