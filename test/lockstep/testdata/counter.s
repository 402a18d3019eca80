# A boot sector that counts. Each of two disks has a ring of sectors, of which it
# keeps a copy in memory. Each count goes into the next sector, and then the whole
# ring is read back and compared. On the first disk the time goes with it, so that
# two VMs write it differently; the second they write alike.
	.code16
	.set RING, 32			# sectors
	.set RING_AT, 8			# its first sector
	.set MEMORY, 0x1000		# the segment of the two copies
	.set READ_BACK, 0x8000
	.globl _start
_start:
	cli
	xor %ax, %ax
	mov %ax, %ds
	mov %ax, %ss
	mov $0x7c00, %sp
	mov $MEMORY, %ax
	mov %ax, %es
	cld
	xor %di, %di
	xor %ax, %ax
	mov $RING*512, %cx
	rep stosw
	mov $0x34, %al			# 73 timer interrupts a second
	out %al, $0x43
	xor %al, %al
	out %al, $0x40
	mov $0x40, %al
	out %al, $0x40
	sti
	mov $booted, %si
	call print

again:
	incl counter
	rdtsc
	mov $0x80, %dl
	xor %di, %di
	call count
	xor %eax, %eax
	mov $0x81, %dl
	mov $RING*512, %di
	call count

	mov $counted, %si
	call print
	mov counter, %ebx
	mov $8, %cx
1:	rol $4, %ebx
	mov %bl, %al
	and $15, %al
	cmp $10, %al
	sbb $0x69, %al
	das
	call put
	loop 1b
	mov $10, %al
	call put
	hlt
	jmp again

# count stores the counter and eax on disk dl, whose copy is at es:di.
count:
	mov counter, %ecx
	mov %cx, %bx
	and $RING-1, %bx
	lea RING_AT(%bx), %si
	shl $9, %bx
	add %di, %bx
	mov %ecx, %es:(%bx)
	mov %eax, %es:4(%bx)
	mov $0x4300, %ax
	mov $1, %cx
	call transfer
	mov $0x4200, %ax
	mov $RING, %cx
	mov $RING_AT, %si
	mov $READ_BACK, %bx
	call transfer
	mov $READ_BACK, %si
	mov $RING*128, %cx
	repe cmpsl %es:(%di), %es:(%si)
	jne fail
	ret

# transfer has the BIOS move cx sectors, from sector si, to or from es:bx.
transfer:
	mov %cx, packet+2
	mov %bx, packet+4
	mov %si, packet+8
	mov $packet, %si
	int $0x13
	jc fail
	ret

fail:
	mov $failed, %si
	call print
	hlt
	jmp fail

print:
	lodsb
	test %al, %al
	jz 1f
	call put
	jmp print
1:	ret

put:
	mov %al, %ah
	mov $0x3fd, %dx
1:	in %dx, %al
	test $0x20, %al
	jz 1b
	mov %ah, %al
	mov $0x3f8, %dx
	out %al, %dx
	ret

counter: .long 0
packet:	.word 16, 0, 0, MEMORY
	.quad 0
booted:	.asciz "guest: booted\n"
counted: .asciz "guest: count "
failed:	.asciz "guest: DISAGREE\n"
	.org 510
	.word 0xaa55
