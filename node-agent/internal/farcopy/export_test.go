package farcopy

var ErrPoolFull = errPoolFull

func NewRefusal(reason, text string) Message { return &refusal{[]byte(reason), []byte(text)} }
