//! A sorted set of numbers in few, large allocations.
//!
//! A hash table would pause to grow. A tree's small nodes would lie scattered among the bodies that
//! wait for the disk, and keep all their pages resident when those have gone.

/// A block is split when it has this many, so an insertion moves at most 8 KiB.
const BLOCK: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct SortedSet {
    /// None is empty, and each lies wholly below the next.
    blocks: Vec<Vec<u64>>,
    len: usize,
}

impl SortedSet {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// It must not be there yet.
    pub(super) fn insert(&mut self, number: u64) {
        self.len += 1;
        let Some(last) = self.blocks.len().checked_sub(1) else {
            self.blocks = vec![vec![number]];
            return;
        };
        let index = self.block_of(number).min(last);
        let block = &mut self.blocks[index];
        block.insert(block.partition_point(|other| *other < number), number);
        if block.len() == BLOCK {
            let upper = block.split_off(BLOCK / 2);
            self.blocks.insert(index + 1, upper);
        }
    }

    /// It must be there.
    pub(super) fn remove(&mut self, number: u64) {
        let index = self.block_of(number);
        let block = &mut self.blocks[index];
        block.remove(block.partition_point(|other| *other < number));
        self.len -= 1;
        if block.is_empty() {
            self.blocks.remove(index);
        } else if block.len() == block.capacity() / 4 {
            block.shrink_to_fit();
        }
    }

    /// Those from `first` on, in order.
    pub(super) fn from(&self, first: u64) -> impl Iterator<Item = u64> {
        let blocks = self.blocks[self.block_of(first)..].iter();
        blocks
            .flat_map(move |block| &block[block.partition_point(|other| *other < first)..])
            .copied()
    }

    /// The first block that reaches up to `number`.
    fn block_of(&self, number: u64) -> usize {
        self.blocks.partition_point(|block| block.last() < Some(&number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn it_agrees_with_a_tree_and_its_blocks_stay_bounded() {
        let (mut rng, mut set, mut tree) =
            (fastrand::Rng::with_seed(1), SortedSet::default(), BTreeSet::new());
        for step in 0..30_000 {
            let number = rng.u64(..8000);
            let next = tree.range(number..).next().copied();
            assert_eq!((set.from(number).next(), set.len()), (next, tree.len()));
            match next {
                Some(next) if step > 10_000 && tree.remove(&next) => set.remove(next),
                _ if step <= 10_000 && tree.insert(number) => set.insert(number),
                _ => {}
            }
            assert!(
                set.blocks.iter().all(|it| it.len() < BLOCK && it.capacity() <= 4 * it.len() + 3)
            );
            if step == 10_000 {
                assert!(
                    set.from(0).eq(tree.iter().copied())
                        && set.blocks.iter().all(|it| it.len() >= BLOCK / 2)
                );
            }
        }
    }
}
