package bench

import "flag"

var quick bool

// OfferQuick adds the flag -quick, for a program that uses Scaled. Call it before Main.
func OfferQuick() {
	flag.BoolVar(&quick, "quick", false, "use sizes and times that are too small for the figures to count")
}

// Scaled chooses between the real amount and that of a trial.
func Scaled[T any](full, trial T) T {
	if quick {
		return trial
	}
	return full
}
