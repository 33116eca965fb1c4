"""The words from which facts are made."""

# Each has a wording of its own, so that a needle has no look-alike in its context.
NEEDLES = (
    "The secret code of the red door is",
    "The lighthouse keeper's lucky number is",
    "The serial number on the stolen violin is",
    "The winning lottery ticket was number",
    "The astronaut wore a badge numbered",
    "The password for the hospital computer is",
    "The combination that opens the bank vault is",
    "The postal code of the penguin sanctuary is",
    "The detective filed the murder as case number",
    "The missing submarine had the hull number",
    "The dentist can be reached on extension",
    "The pizza was delivered under order number",
    "The highest score on the pinball machine is",
    "The dinosaur fossil is catalogued as specimen",
    "The robot waiter is known as model",
    "The licence plate of the yellow taxi reads",
    "The plumber asked us to pay invoice",
    "The marathon champion ran with bib number",
    "The wizard keeps his gold in account",
    "The telescope discovered an asteroid named",
)

NOUNS = (
    *("anchor", "apple", "arrow", "badge", "bamboo", "banana", "barrel", "basket", "beetle", "blanket"),
    *("bottle", "bridge", "bucket", "butter", "cabin", "camel", "candle", "canyon", "carpet", "castle"),
    *("cherry", "circus", "cloud", "coffee", "comet", "copper", "coral", "cotton", "crystal", "desert"),
    *("diamond", "dolphin", "dragon", "eagle", "engine", "feather", "forest", "garden", "garlic", "ginger"),
    *("glacier", "guitar", "hammer", "harbor", "helmet", "honey", "island", "jacket", "jungle", "kitten"),
    *("ladder", "lemon", "lizard", "magnet", "mango", "maple", "marble", "meadow", "mirror", "monkey"),
    *("ocean", "olive", "onion", "orange", "palace", "parrot", "peanut", "pencil", "pepper", "piano"),
    *("pillow", "planet", "potato", "pumpkin", "puzzle", "rabbit", "ribbon", "river", "rocket", "saddle"),
    *("salmon", "shadow", "silver", "spider", "sugar", "temple", "thunder", "tiger", "tomato", "tower"),
    *("tunnel", "turtle", "valley", "velvet", "volcano", "wagon", "walnut", "whale", "window", "winter"),
)

# Together with NOUNS, these are enough for no word to occur in two quoted lines.
MORE_NOUNS = (
    *("airport", "almond", "ankle", "attic", "bacon", "balloon", "barn", "beach", "bicycle", "blossom"),
    *("boots", "brick", "broom", "bubble", "cactus", "camera", "canal", "carrot", "ceiling", "chalk"),
    *("cheese", "chimney", "cliff", "coconut", "cookie", "cottage", "crane", "curtain", "deer", "donkey"),
    *("drum", "elbow", "elephant", "envelope", "fence", "flame", "flute", "fountain", "frog", "frost"),
    *("glove", "goat", "grape", "gravel", "hawk", "hedge", "horse", "hotel", "ivory", "jelly"),
    *("kettle", "knife", "lamp", "leather", "lion", "lobster", "market", "medal", "moss", "mushroom"),
    *("needle", "nest", "oak", "oven", "owl", "paint", "peach", "pearl", "pirate", "pocket"),
    *("pond", "prison", "queen", "radio", "rainbow", "rope", "sailor", "sandwich", "shark", "sheep"),
    *("snake", "soap", "sofa", "spoon", "statue", "storm", "sword", "tent", "theater", "towel"),
    *("tractor", "trumpet", "umbrella", "village", "vinegar", "wallet", "wheat", "whistle", "wolf", "wool"),
)

SYLLABLES = tuple(consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou")
