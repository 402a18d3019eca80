package repository

import (
	"encoding/json"
	"testing"
)

// The controller publishes this in a Secret, which agents of the release before it read too.
func TestVersion1Config(t *testing.T) {
	for _, stored := range []string{
		`{"cluster":"here","s3":{"endpoint":"https://s3.example","bucket":"b","prefix":"p/","region":"r","accessKeyID":"a","secretAccessKey":"s","sessionToken":"t","ca":"PEM"}}`,
		`{"cluster":"here","nodes":{"id":"id","epoch":2,"members":[{"node":"node-1","leaving":true}],"data":4,"parity":2,"tolerance":2}}`,
	} {
		var config Config
		must(t, json.Unmarshal([]byte(stored), &config))
		if again, err := json.Marshal(config); err != nil || string(again) != stored {
			t.Errorf("%s came back as %s, %v", stored, again, err)
		}
	}
}
