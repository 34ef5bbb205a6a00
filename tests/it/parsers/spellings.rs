//! Other ways to write a path, a name or a number. Most mean nothing to most parsers.

pub(super) struct Dice(fastrand::Rng);

/// In each list of disguises, `@` stands for what is disguised.
const PATHS: &str = "/@ @/ @// /.@ /x/..@ /x/%2e%2e@ /x/..%2f@ /x\\..@ /x%5c..@ /x/..;@ //host@ ///host@ /index.php@ \
    /index.php/.@ @.json @.a.b @. @.%2f @;v=1 @%3bv @%00 @%0a @%20 @%3f @#x @/. @/x/.. @/%2e @\\ /%2f@ /..@ \
    http://app.test@ //a:1@ //a@b@ @.json/ @:80";
const NAMES: &str = "[@] @[] @[0] @] @[ ]@ [@ [[@]] []@ [@]x @]x @[x @. .@ @\0 @\0x \u{feff}@ @; x;@ x[@] \
    __proto__[@] [@]x=y] @]=x @\n";
const NESTED: &str = "payment.amount [payment][amount] payment[amount payment]amount payment[amount]x \
    [payment]x[amount] payment[[amount]] payment[amount][ payment[][amount] payment[amount]] payment[amount]x[ \
    [payment]amount payment[amount][0] payment[amount]x=y] payment[__proto__][amount]";
const LARGE: &str = "5000 5e3 5E+3 5000e-3 .5e4 5000. 5,000 50,00 5.000,00 5_000 5'000 0x1388 0b1001110001000 0o11610 \
    011610 +5000 --5000 5000abc 5000\0 5\u{0}000 ５０００ ٥٠٠٠ Infinity inf 1e999 5,0,0,0 0,5e4 5000,5 5e0_3 5000e- \
    5000%u0065-3";
const MARKS: [&str; 18] = [
    "[", "]", ".", " ", "_", ";", ",", "=", "&", "\"", "'", "\\", "%", "+", "\0", "\t", "\n", "*",
];

impl Dice {
    pub(super) fn new(seed: usize) -> Self {
        Self(fastrand::Rng::with_seed(seed as u64))
    }

    pub(super) fn below(&mut self, bound: usize) -> usize {
        self.0.usize(..bound)
    }

    pub(super) fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub(super) fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    /// The first choice, but for one time in `count`.
    pub(super) fn mostly<'a>(&mut self, count: usize, choices: &[&'a str]) -> &'a str {
        if self.one_in(count) {
            self.pick(choices)
        } else {
            choices[0]
        }
    }

    fn word(&mut self, words: &'static str) -> &'static str {
        self.0.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
    }

    /// Rewrites one character.
    pub(super) fn touch(&mut self, text: &str, rewrite: impl Fn(char) -> String) -> String {
        let place = self.below(text.chars().count().max(1));
        text.chars()
            .enumerate()
            .map(|(at, c)| if at == place { rewrite(c) } else { c.into() })
            .collect()
    }

    /// Adds a character that means something to some parser.
    pub(super) fn mark(&mut self, text: &str) -> String {
        let (mark, is_after) = (self.pick(&MARKS), self.one_in(2));
        self.touch(text, |c| {
            if is_after {
                format!("{c}{mark}")
            } else {
                format!("{mark}{c}")
            }
        })
    }

    pub(super) fn path(&mut self, path: &str) -> String {
        let rest = |dice: &mut Self, path: &str, rewrite: fn(char) -> String| {
            format!("{}{}", &path[..1], dice.touch(&path[1..], rewrite))
        };
        (0..=self.below(2)).fold(path.to_owned(), |path, _| match self.below(6) {
            0 => rest(self, &path, |c| format!("%{:02x}", u32::from(c))),
            1 => rest(self, &path, |c| c.to_uppercase().collect()),
            _ => {
                let (before, after) = self.word(PATHS).rsplit_once('@').unwrap();
                format!("{before}{path}{after}")
            }
        })
    }

    pub(super) fn name(&mut self, name: &str) -> String {
        match self.below(12) {
            0 | 1 => self.word(NAMES).replace('@', name),
            2 => self.mark(name),
            3 => self.touch(name, |c| c.to_uppercase().collect()),
            4 => name.replace('_', self.pick(&[".", " ", "["])),
            5..8 if name.contains('[') => self.word(NESTED).to_owned(),
            _ => name.to_owned(),
        }
    }

    pub(super) fn large_amount(&mut self) -> String {
        match self.below(6) {
            0 => self.mark("5000"),
            1 => (0..=self.below(8))
                .map(|_| self.word("1 5 9 0 00 000 . , e - _"))
                .collect(),
            2 | 3 => self.word(LARGE).to_owned(),
            _ => "5000".to_owned(),
        }
    }
}
