package plan

import "testing"

func TestOrderToPromoteLastsOnlyWhileNoMemberServes(t *testing.T) {
	for text, want := range map[string]string{"a:primary,down b:behind": "b", "a:primary b:behind": ""} {
		v := scene(2, text)
		v.Status.Promote = "b"
		if v.WithdrawPromotion(); v.Status.Promote != want {
			t.Errorf("%s: promote is %q, want %q", text, v.Status.Promote, want)
		}
	}
}
