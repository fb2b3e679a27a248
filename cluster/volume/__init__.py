"""The pure model of a volume: ids, objects, records and the rules that apply them."""
